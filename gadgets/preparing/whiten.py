"""Measures the channels' noise, and whitens the readouts that follow it."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from gadgets.chain.gadget import Gadget, GadgetSettings
from gadgets.chain.run import Run
from recon_core.coils.whitening import NoiseStatistics
from recon_core.errors import InputError
from recon_core.model.readout import Readout
from recon_core.parallel import serial_blas


def _whitened(matrix: np.ndarray, data: np.ndarray) -> np.ndarray:
    """On one thread: BLAS would share out each readout, and wait many times as long for any busy core."""
    with serial_blas():
        return matrix @ data


class Whiten(Gadget):
    """If the noise comes only after the first signal, `collect` whitens what it has gathered."""

    name = "whiten"

    class Settings(GadgetSettings):
        enabled: bool = True
        upstream: bool = False

    def __init__(self, settings: Settings, run: Run) -> None:
        super().__init__(settings, run)
        self.noise: dict[int, NoiseStatistics] = {}  # by the number of channels
        self.undated: list[np.ndarray] = []  # noise without a dwell
        self.channels, self.dwell_s = 0, 0.0

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        channels, samples = readout.shape
        if readout.role == "noise":
            if self.settings.enabled and not self.run.whitened:
                if 0 < readout.dwell_s < 1:
                    self._add(readout.data, readout.dwell_s)
                else:
                    self.undated.append(readout.data)
            return ()
        if not self.channels:
            self.channels, self.dwell_s = channels, readout.dwell_s
            self.run.whitened = self._estimate()
        if channels != self.channels:
            raise InputError(
                f"Readouts have both {self.channels} and {channels} channels. "
                "The scan and its references must come from one coil selection."
            )
        if self.run.whitened and self.run.whitener and channels > 1:
            matrix = self.run.whitener.matrix
            readout.apply(partial(_whitened, matrix), (len(matrix), samples))
        return (readout,)

    def finish(self) -> Iterable[Readout]:
        if self.channels and self.settings.enabled and not (self.run.whitened or self._estimate()):
            if self.channels in self.noise:
                self.run.warn("The noise scan is all zeros or not numbers, so it was not used.")
            elif self.noise:
                self.run.warn(
                    f"The noise scan has {min(self.noise)} channels and the scan {self.channels}, "
                    "so it was not used."
                )
            elif self.settings.upstream or self.run.whitened_upstream:
                self.run.quality["whitened_upstream"] = True
            elif self.channels > 1:
                self.run.warn(
                    "There is no noise scan, so the channels were combined without whitening. See --noise."
                )
        self.run.quality |= {"channels": self.channels, "whitened": self.run.whitener is not None}
        return ()

    def _add(self, noise: np.ndarray, dwell_s: float) -> None:
        if len(noise) not in self.noise:
            self.noise[len(noise)] = NoiseStatistics(len(noise))
        with serial_blas():
            self.noise[len(noise)].add(noise, dwell_s)

    def _estimate(self) -> bool:
        while self.undated:
            self._add(self.undated.pop(), self.dwell_s)
            self.run.warn("The noise scan states no dwell time; the noise figures assume that of the signal.")
        statistics = self.noise.get(self.channels)
        if statistics is None or (whitener := statistics.whitener()) is None:
            return False
        self.run.whitener = whitener
        self.run.quality["noise_samples"] = statistics.samples
        if whitener.warning:
            self.run.warn(whitener.warning)
        if whitener.dead:
            self.run.quality["dead_channels"] = list(whitener.dead)
            self.run.warn(
                f"Dead channels were left out: {', '.join(map(str, whitener.dead))} (counting from 0)."
            )
        return True
