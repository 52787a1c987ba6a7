"""The room on the output folder's disk, and when to warn of it."""

import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mrsinode.inline.stored import Stored
from mrsinode.inline.upkeep.layout import nearest

MIN_FREE_GB = 5.0
CROWDED, CROWDED_MARGIN = 0.9, 10  # on a disk that is used beyond this share, the limit is that many times
LIMIT_FILE = ".upkeep.json"


@dataclass(frozen=True)
class Space:
    free_bytes: int
    total_bytes: int
    used_share: float  # as `df` has it, without the blocks that are reserved for root
    warning: str


def measure(output: Path, min_free_gb: float) -> Space:
    try:
        total, used, free = shutil.disk_usage(nearest(output))
    except OSError as error:
        return Space(0, 0, 0.0, f"The disk's free space cannot be read ({error.strerror}).")
    share = used / max(used + free, 1)
    low = free < min_free_gb * 1e9 * (CROWDED_MARGIN if share > CROWDED else 1)
    warning = (
        f"The disk is filling: {free / 1e9:.1f} GB free, {share:.0%} used. "
        "Make room, or set --keep-results-days and --keep-failed-days."
    )
    return Space(free, total, round(share, 4), warning if low else "")


class Limit(Stored):
    min_free_gb: float


def publish_limit(output: Path, min_free_gb: float) -> None:
    """So that `status` warns when the node does. The default needs no file."""
    with suppress(OSError):
        if min_free_gb == MIN_FREE_GB:
            (output / LIMIT_FILE).unlink()
        elif min_free_gb != published_limit(output):
            Limit(min_free_gb=min_free_gb).write(output / LIMIT_FILE)


def published_limit(output: Path) -> float:
    return limit.min_free_gb if (limit := Limit.read(output / LIMIT_FILE)) else MIN_FREE_GB
