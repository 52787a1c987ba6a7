"""Sizes past which input is refused before anything is allocated for it."""

import os
from contextlib import suppress

from recon_core.errors import InputError

MAX_CHANNELS = 1024
MAX_MATRIX = 1024  # voxels along one axis
MAX_SLICES = 256
MAX_FRAMES = 16384  # repetitions × echoes × edit steps
MAX_READOUT_BYTES = 128 << 20
MAX_TEXT_BYTES = 16 << 20  # headers, configs and tables


def memory_bytes() -> int:
    """The memory that one reconstruction may plan for: `MRSINODE_MEMORY_GB`, or 80% of the machine's."""
    if stated := os.environ.get("MRSINODE_MEMORY_GB"):
        try:
            return int(float(stated.replace(",", ".")) * 1e9)
        except (ValueError, OverflowError):
            raise InputError(f"MRSINODE_MEMORY_GB must be a number, not {stated!r}.") from None
    with suppress(AttributeError, ValueError, OSError):
        return int(0.8 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError, AttributeError, OSError):
        import psutil  # for Windows, which has no sysconf; slow to load

        return int(0.8 * psutil.virtual_memory().total)
    return 16 * 10**9


def release_freed_memory() -> None:
    """Hand back what glibc keeps of small freed arrays, which large ones cannot reuse."""
    import ctypes

    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that will not fit."""
    if needed_bytes > (available := memory_bytes()):
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:.3g} GB of memory, and the limit is "
            f"{available / 1e9:.3g} GB. {remedy}, or raise MRSINODE_MEMORY_GB."
        )
