"""The .sin file: scan parameters, as lines of `i j k: name : values`."""

import re
from pathlib import Path

import numpy as np

from readers.text import number, read_text
from recon_core.errors import InputError

LINE = re.compile(r"\s*(\d{1,9})\s+(\d{1,9})\s+(\d{1,9})\s*:\s*(\w+)\s*:(.*)")


class Sin:
    """Values by name and k (channel, stack or location). Long arrays continue in the order of i."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        self.entries: dict[str, dict[int, dict[tuple[int, int], str]]] = {}
        for line in read_text(path).split("\n"):
            if match := LINE.match(line):
                i, j, k, name, values = match.groups()
                self.entries.setdefault(name.lower(), {}).setdefault(int(k), {})[int(j), int(i)] = values
        if not self.entries:
            raise InputError(f"{path.name} has no lines of the form `i j k: name : values`. Export it again.")

    def __contains__(self, name: str) -> bool:
        return name in self.entries

    def rows(self, name: str) -> list[np.ndarray]:
        """The numbers for each k in ascending order."""
        what = f"{name} in {self.name}"
        return [
            np.array([number(word, what) for _, text in sorted(lines.items()) for word in text.split()])
            for _, lines in sorted(self.entries.get(name, {}).items())
        ]

    def numbers(self, name: str) -> np.ndarray:
        """The numbers for the lowest k; empty when absent."""
        return next(iter(self.rows(name)), np.zeros(0))

    def first(self, *names: str) -> float:
        """The first number of the first name that has one, else zero."""
        return next((float(value) for name in names for value in self.numbers(name)), 0.0)
