"""Headers of `key: value` lines."""

import numpy as np

from readers.text import number


class Fields:
    """`key: value` lines, in any letter case. A refusal names a key after `owner`."""

    def __init__(self, text: str, owner: str = "") -> None:
        pairs = (line.partition(":") for line in text.split("\n"))
        values = ((key.strip().lower(), value.strip().strip('"').strip()) for key, _, value in pairs)
        self.values, self.owner = {key: value for key, value in values if value}, owner

    def text(self, key: str) -> str:
        return self.values.get(key.lower(), "")

    def number(self, key: str) -> float | None:
        return number(self.text(key), self.owner + key) if self.text(key) else None

    def numbers(self, *keys: str) -> np.ndarray | None:
        """None unless all are stated."""
        return np.array([self.number(key) for key in keys]) if all(map(self.text, keys)) else None
