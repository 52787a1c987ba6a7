"""The running mean of each distinct shot, in memory that follows k-space and not the number of readouts."""

import numpy as np

from recon_core.errors import InputError
from recon_core.fourier.lines import Lines
from recon_core.limits import memory_bytes
from recon_core.model.kspace import KSpace
from recon_core.model.readout import Readout
from recon_core.spectral.repeats import Repeats

RESERVE_BYTES = 2 << 30  # address space only: pages are taken as rows are written


class Accumulator:
    def __init__(self, first: Readout, expected_shots: int) -> None:
        self.dwell_s, self.placement = first.dwell_s, first.placement
        self.counted, self.whole_samples = first.counted, first.whole_samples
        self.first_start_s = first.start_s
        # Growing copies all rows, so there is room for a whole matrix of encodes if that may be collected.
        room = memory_bytes() // 2 if first.counted else RESERVE_BYTES
        rows = max(1, min(expected_shots, room // (8 * first.shape[0] * first.shape[1])))
        self.data = np.empty((rows, *first.shape), np.complex64)
        self.rows: dict[bytes, int] = {}
        self.k: list[np.ndarray] = []
        self.start_s: list[float] = []
        self.repeats: list[int] = []
        self.central = Repeats(first.dwell_s)  # those at k = 0
        self.lines: Lines | None = None  # to be set before the first `add`

    def add(self, readout: Readout, k: np.ndarray) -> int:
        """Returns the bytes by which the k-space grew."""
        if readout.shape != self.data.shape[1:] or abs(readout.dwell_s / self.dwell_s - 1) > 1e-4:
            raise InputError(
                f"The {readout.role} readouts differ: {self.data.shape[1:]} channels and samples at "
                f"{self.dwell_s * 1e6:g} µs, then {readout.shape} at {readout.dwell_s * 1e6:g} µs. "
                "They cannot be collected as one scan."
            )
        data = np.ascontiguousarray(readout.data, np.complex64)
        if not np.isfinite(data.view(np.float32)).all():
            raise InputError(
                f"Some {readout.role} samples are not numbers, so the data are corrupt. "
                "Export the scan again."
            )
        key = (np.round(np.append(k, readout.start_s * 1e3), 4) + 0.0).tobytes()
        row = self.rows.setdefault(key, len(self.rows))
        begins = not readout.whole_samples and readout.start_s == self.first_start_s
        if len(k) == 1 and not k.any() and begins:
            self.central.add(data)
        if row < len(self.repeats):
            self.repeats[row] += 1
            change = (data - self.data[row]) * np.float32(1 / self.repeats[row])
            self.data[row] += change
            if self.lines:
                self.lines.add(self.data, row, k, change)
            return 0
        if row == len(self.data):
            grown = np.empty((2 * row, *readout.shape), np.complex64)
            grown[:row] = self.data
            self.data = grown
        self.data[row] = data
        self.k.append(k)
        self.start_s.append(readout.start_s)
        self.repeats.append(1)
        if self.lines:
            self.lines.add(self.data, row, k, data)
        return self.data[row].nbytes

    def kspace(self) -> KSpace:
        """A view of what has arrived so far."""
        length = max(len(k) for k in self.k)
        k = np.array(self.k if length == 1 else [np.broadcast_to(k, (length, 3)) for k in self.k])
        start_s, repeats = np.array(self.start_s), np.array(self.repeats, float)
        return KSpace(self.data[: len(k)], k, start_s, repeats, self.dwell_s, self.lines)
