"""Splits a blipped readout into partitions in which k holds still, each with its own start time."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import Gadget, GadgetSettings
from gadgets.chain.run import Run
from recon_core.errors import InputError
from recon_core.limits import MAX_MATRIX
from recon_core.model.readout import Readout
from recon_core.rapid.order import Order

STILL = 1e-3  # cycles per FOV between neighbouring samples
MIN_SAMPLES = 4


def plateaus(k: np.ndarray) -> np.ndarray:
    """The (first, end) samples of each stretch in which k (samples, 3) holds still, without the ramps."""
    edges = np.r_[0, np.flatnonzero(np.abs(np.diff(k, axis=0)).max(axis=1) > STILL) + 1, len(k)]
    runs = np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) >= MIN_SAMPLES]
    if 2 * np.diff(runs).sum() < len(k) or any(np.ptp(k[a:b], axis=0).max() > 10 * STILL for a, b in runs):
        raise InputError(
            "k does not hold still between blips, so this is not a RAPID-SI scan. Choose another --method."
        )
    return runs


class Partition(Gadget):
    name = "partition"
    per_file = True

    class Settings(GadgetSettings):
        factor: int | None = Field(None, ge=1, le=MAX_MATRIX)
        order: Order = "sequential"  # of a scan that has only counters
        drop: int = Field(2, ge=0)

    def __init__(self, settings: Settings, run: Run) -> None:
        super().__init__(settings, run)
        self.lengths: dict[str, int] = {}  # by role

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        role, k = readout.role, readout.k
        if role not in ("signal", "water") or k is None or len(k) == 1:
            return (readout,)
        first, end = plateaus(k).T
        if role == "signal" and self.settings.factor not in (None, len(first)):
            raise InputError(
                f"partition.factor is {self.settings.factor}, but the trajectory has {len(first)} steps. "
                "Leave the setting out."
            )
        first = np.maximum(first, np.r_[0, end[:-1]] + self.settings.drop)
        shortest = int((end - first).min())
        length = self.lengths.setdefault(role, shortest)
        if shortest < MIN_SAMPLES:
            raise InputError(
                f"A partition has fewer than {MIN_SAMPLES} samples left. "
                "Check partition.drop and partition.factor."
            )
        if shortest < length:
            raise InputError(
                f"The partitions have {length} samples in one readout and {shortest} in another. "
                "Raise partition.drop to cover the longest blip."
            )
        if length < 0.8 * np.mean(end - first):
            self.run.warn(f"The partitions differ in length. Each was cut to the shortest, {length} samples.")
        if role == "signal":
            self.run.constants |= {
                "partitions": len(first),
                "partition_samples": length,
                "readout_samples": len(k),
            }
        data = readout.data
        return [
            replace(
                readout,
                samples=data[:, n : n + length],
                k=np.median(k[n : n + length], axis=0, keepdims=True),
                start_s=readout.start_s + n * readout.dwell_s,
                whole_samples=len(k),
            )
            for n in first.tolist()
        ]
