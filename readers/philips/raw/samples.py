"""From the blocks of a .raw file to corrected complex samples."""

import numpy as np

from readers.philips.raw import lab, packed
from readers.philips.raw.sin import Sin
from readers.source import BinaryFile
from recon_core.errors import InputError
from recon_core.limits import MAX_CHANNELS, MAX_READOUT_BYTES

BATCH_BYTES = 2 << 20
GAINS = 12
UNIT_NORMALISATION = 10000  # the label's value that leaves the samples as they are
HALF_TURN = 32767  # the label's random phase for π


def _channels(sin: Sin, labels: np.ndarray, old: bool) -> np.ndarray:
    """The channel count of each label. The label decides only where the stacks differ."""
    rows = sin.rows("nr_measured_channels") or sin.rows("max_measured_channels")
    stated = sorted({int(row[0]) for row in rows if len(row) and row[0]})
    if not stated or stated[0] < 1 or stated[-1] > MAX_CHANNELS:
        raise InputError(f"{sin.name} needs nr_measured_channels from 1 to {MAX_CHANNELS}. Export it again.")
    if len(stated) == 1:
        return np.full(len(labels), stated[0])
    own = np.array([value.bit_count() if old else value for value in labels["channels"].tolist()], int)
    if not np.isin(own, stated).all():
        raise InputError(f"The stacks in {sin.name} differ in channels, and the labels do not say how.")
    return own


class Samples:
    """The signal and noise blocks by number. Packed ones are decoded in batches, and the last is kept."""

    def __init__(self, file: BinaryFile, sin: Sin, labels: np.ndarray, offsets: np.ndarray) -> None:
        self.file, self.labels, self.offsets = file, labels, offsets
        self.old = "enable_pda" in sin
        self.packed, self.lengths = lab.is_packed(labels, self.old), lab.extents(labels, self.old)[1]
        self.channels = _channels(sin, labels, self.old)
        self.sizes = labels["data_size"].astype(np.int64)
        self.points, rest = np.divmod(self.sizes, self.channels * np.where(self.packed, 8, 4))
        limit = np.minimum(self.lengths * packed.MAX_EXPANSION, MAX_READOUT_BYTES)
        if rest.any() or (self.sizes > limit).any():
            raise InputError(
                f"A label's data size does not fit its block, the channels in {sin.name} or the limit of "
                f"{MAX_READOUT_BYTES >> 20} MB. Check that the three files are whole and of one scan."
            )
        if not self.old and not (np.abs(labels["normalisation"]) < 1e25).all():
            raise InputError("A label's normalisation is not a usable number. Copy the .lab file again.")
        self.ramp = max(sin.first("relative_fear_bandwidth"), 0.0)
        decoded = self.sizes * self.packed
        self.starts = np.cumsum(decoded) - decoded
        self.batches = self.starts // BATCH_BYTES
        self.kept = (-1, np.zeros(0, np.int32))
        self.gains = self._gains(sin) if self.old else None
        self.offset = self._noise_mean() if self.old else None

    def _gains(self, sin: Sin) -> np.ndarray | None:
        """The complex amplifier factors (channels, gain index)."""
        if "pda_ampl_factors" not in sin and not sin.first("enable_pda"):
            return None
        values = np.concatenate([np.zeros(0), *sin.rows("pda_ampl_factors")])
        short = len(values) < 2 * GAINS * self.channels.max(initial=1)
        if short or len(values) % (2 * GAINS) or (self.labels["gain"] >= GAINS).any():
            raise InputError(f"pda_ampl_factors in {sin.name} lacks a channel or gain. Export it again.")
        return values.view(complex).reshape(-1, GAINS)

    def _noise_mean(self) -> np.ndarray | None:
        """The receivers' DC offset (channels, 1)."""
        noise = np.flatnonzero(self.labels["control"] == lab.NOISE)
        if not len(noise) or np.ptp(self.channels):
            return None
        total = sum(self._stored(n).sum(1, complex, keepdims=True) for n in noise.tolist())
        return np.asarray(total / self.points[noise].sum())

    def _unpacked(self, index: int) -> np.ndarray:
        batch, values = self.kept
        begin, end = np.searchsorted(self.batches, [self.batches[index], self.batches[index] + 1])
        if batch != self.batches[index]:
            values = packed.unpack([
                (self.file.read(int(self.offsets[n]), int(self.lengths[n])), int(self.sizes[n]))
                for n in range(begin, end)
                if self.packed[n]
            ])  # fmt: skip
            self.kept = (int(self.batches[index]), values)
        start = (self.starts[index] - self.starts[begin]) // 4
        return values[start : start + self.sizes[index] // 4]

    def _stored(self, index: int) -> np.ndarray:
        if self.packed[index]:
            values = self._unpacked(index)
        else:
            values = self.file.array(int(self.offsets[index]), int(self.sizes[index]) // 2, "<i2")
        data = values.astype(np.float32).view(np.complex64).reshape(self.channels[index], -1)
        if self.packed[index] and self.labels["format"][index] == lab.IMAGINARY_FIRST:
            return 1j * data.conj()
        return data

    def read(self, index: int) -> np.ndarray:
        """(channels, samples), with sample n turned by −φ(1 + b·n) − m·π/2 and φ = π·r/32767."""
        label, data = self.labels[index], self._stored(index)
        if self.offset is not None:
            data -= self.offset
        if self.gains is not None:
            data *= self.gains[: len(data), label["gain"], None]
        scale = 1.0 if self.old else float(label["normalisation"]) / UNIT_NORMALISATION
        ramp = 1 + self.ramp * np.arange(data.shape[1]) if self.ramp else np.ones(1)
        phase = np.pi * (int(label["random_phase"]) / HALF_TURN * ramp + int(label["quadrant"]) / 2)
        data *= (scale * np.exp(-1j * phase)).astype(np.complex64)
        return data[:, ::-1].copy() if label["sign"] else data
