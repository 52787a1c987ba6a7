"""The node's own records, each a small JSON file."""

import json
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel

from protocols.disk import sync_folder, write_whole


class Stored(BaseModel):
    format_version: Literal[1] = 1

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """None if the file is missing or damaged, as it may be after a power cut."""
        try:
            return cls.model_validate(json.loads(path.read_bytes()))
        except (OSError, ValueError):
            return None

    def write(self, path: Path, *, sync: bool = False) -> None:
        write_whole(path, json.dumps(self.model_dump(), indent=1, default=str).encode("ascii"), sync=sync)
        if sync:
            sync_folder(path.parent)
