"""Work that a server does ahead of need, or has done for an earlier scan, found again by its content."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from recon_core.model.geometry import Grid
from recon_core.model.kspace import KSpace
from recon_core.model.volume import Volume

T = TypeVar("T")
_volume_digests: WeakKeyDictionary[Volume, bytes] = WeakKeyDictionary()


def digest(*parts: Any) -> bytes:
    """A hash of arrays, volumes, grids, k-spaces, lists of them, and anything whose repr is its value."""
    result = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            result.update(repr((part.shape, part.dtype)).encode())
            result.update(np.ascontiguousarray(part).data)
        elif isinstance(part, Volume):
            if part not in _volume_digests:
                labels = part.label_names, part.automatic
                _volume_digests[part] = digest(part.data, part.affine, part.name, *labels)
            result.update(_volume_digests[part])
        elif isinstance(part, Grid):
            result.update(digest(part.shape, part.affine, part.thickness_mm))
        elif isinstance(part, KSpace):
            result.update(digest(part.data, part.k, part.repeats, part.start_s, part.dwell_s))
        else:
            result.update(digest(*part) if isinstance(part, list) else repr(part).encode() + b"\0")
    return result.digest()


class Memo:
    """The last few values by key. A thread that wants one that another is making waits for it."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.Lock()
        self.entries: OrderedDict[bytes, tuple[threading.Lock, list[Any]]] = OrderedDict()

    def slot(self, key: bytes) -> tuple[threading.Lock, list[Any]]:
        with self.lock:
            entry = self.entries.setdefault(key, (threading.Lock(), []))
            self.entries.move_to_end(key)
            while len(self.entries) > self.size:
                self.entries.popitem(last=False)
        return entry

    def get(self, key: bytes, make: Callable[[], T]) -> T:
        lock, held = self.slot(key)
        with lock:
            if not held:
                held.append(make())
            return held[0]
