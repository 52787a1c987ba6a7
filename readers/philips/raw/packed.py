"""Packed sample blocks, decoded many at a time.

A block is a run of chunks. A chunk's payload is a stream of bits, read from the top of each 32-bit word:
groups of a 5-bit width w, a 5-bit shift s and up to 16 signed values v, each meaning v·2^s + ⌊2^s/2⌋.
"""

import struct
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from recon_core.errors import InputError

CHUNK = struct.Struct("<HHI")  # decoded bytes, payload bytes, destination
GROUP = 16
MAX_EXPANSION = 52  # 64 decoded bytes from the 10 bits of an empty group
MAX_CANDIDATES = 256
TILE = 1024  # groups at a time, to stay in the processor's cache


def _corrupt(cause: str) -> InputError:
    return InputError(f"The packed samples are corrupt: {cause}. Copy the .raw and .lab files again.")


def _chunks(block: bytes, size: int) -> list[tuple[int, int, bytes]]:
    """Destination, decoded bytes and word-padded payload of each chunk, in the order of destination."""
    chunks, at, total = [], 0, 0
    while total < size:
        if at + CHUNK.size > len(block):
            raise _corrupt("a block ends early")
        decoded, length, destination = CHUNK.unpack_from(block, at)
        at += CHUNK.size + length
        if not 0 < decoded <= length * MAX_EXPANSION or decoded % 4 or at > len(block):
            raise _corrupt("a chunk has an impossible length")
        chunks.append((destination, decoded, block[at - length : at] + bytes(-length % 4)))
        total += decoded
    chunks.sort()
    end = 0
    for destination, decoded, _ in chunks:
        if destination != end or end + decoded > size:
            raise _corrupt("chunks overlap or leave a gap")
        end += decoded
    return chunks


def unpack(blocks: Sequence[tuple[bytes, int]]) -> np.ndarray:
    """The int32 values of all blocks end to end. Each block comes with its decoded size in bytes."""
    chunks = [chunk for block, size in blocks for chunk in _chunks(block, size)]
    if not chunks:
        return np.zeros(0, np.int32)
    counts = np.array([decoded // 4 for _, decoded, _ in chunks])
    bits = np.array([8 * len(payload) for _, _, payload in chunks])
    words = np.frombuffer(b"".join(payload for _, _, payload in chunks) + bytes(4), "<u4").astype(np.int64)
    windows = words[:-1] << 32 | words[1:]  # any field lies within the window of its first word

    # A group starts where the last one ends, so step through all chunks together, longest first.
    groups = -(-counts // GROUP)
    first, ends = np.cumsum(groups) - groups, np.cumsum(bits)
    order = np.argsort(-groups, kind="stable")
    at, slot = (ends - bits)[order], first[order]
    starts, heads = np.empty((2, groups.sum()), np.int64)
    for step, active in enumerate(np.searchsorted(-groups[order], -np.arange(groups.max()))):
        at, index = at[:active], slot[:active] + step
        head = (windows.take(at >> 5, mode="clip") >> (54 - (at & 31))) & 1023
        at = at + 10
        starts[index], heads[index] = at, head
        at = at + (head >> 5) * GROUP
    widths, shifts = heads >> 5, heads & 31
    last, tail = first + groups - 1, counts - GROUP * (groups - 1)
    if (starts[last] + widths[last] * tail > ends).any():
        raise _corrupt("values run past the end of their chunk")

    values = np.empty((len(starts), GROUP), np.int32)
    scales, halves = (widths > 0) * (1 << shifts), (1 << shifts) >> 1
    for begin in range(0, len(starts), TILE):
        tile = slice(begin, begin + TILE)
        at = starts[tile] + np.arange(GROUP)[:, None] * widths[tile]
        field = windows.take(at >> 5, mode="clip")
        field <<= at & 31
        field >>= 64 - widths[tile]
        field *= scales[tile]
        field += halves[tile]
        values[tile] = field.T
    if (tail == GROUP).all():
        return values.ravel()
    used = np.ones(values.shape, bool)
    used[last] = np.arange(GROUP) < tail[:, None]
    return values[used]


def find_block(data: bytes, length: int, size: int) -> int | None:
    """The first multiple of four in `data` at which a whole block of these two sizes begins."""
    words = np.frombuffer(data, "<u4", len(data) // 4).astype(np.int64)
    decoded, payload = words[:-1] & 0xFFFF, words[:-1] >> 16
    likely = (decoded > 0) & (decoded % 4 == 0) & (payload > 0) & (payload < length)
    for at in (4 * np.flatnonzero(likely & (words[1:] + decoded <= size))[:MAX_CANDIDATES]).tolist():
        with suppress(InputError):
            _chunks(data[at : at + length], size)
            return at
    return None
