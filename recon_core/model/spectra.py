"""Reconstructed signals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.kspace import Dimension
from recon_core.model.loops import Value


@dataclass(frozen=True, eq=False)
class Compartments:
    """The labels of a compartment result in ascending order, and the voxels that they cover."""

    labels: tuple[int, ...]
    names: tuple[str, ...]
    image: np.ndarray  # the label of each voxel of `grid`
    grid: Grid

    def box(self, label: int) -> Grid:
        """The bounding box of one compartment."""
        if label not in self._boxes:
            self._boxes[label] = self._box(label)
        return self._boxes[label]

    @cached_property
    def _boxes(self) -> dict[int, Grid]:
        return {}

    def _box(self, label: int) -> Grid:
        voxels = np.argwhere(self.image == label)
        if not len(voxels):
            return self.grid.with_shape((1, 1, 1))
        return self.grid.box(voxels.min(axis=0), voxels.max(axis=0))


@dataclass(frozen=True, eq=False)
class Spectra:
    """Time-domain signals. A higher shift is a positive frequency under `numpy.fft.fft`.

    Attributes
    ----------
    data
        (frames, read, phase, slice, time) for a grid, and (frames, compartments, time) otherwise.
    dwell_s
        The time between samples.
    frequency_hz
        The transmitter's frequency.
    nucleus
        Such as `1H`.
    centre_ppm
        The shift at the transmitter.
    grid
        It has `shape`, `fov_mm`, and `affine` from voxel indices to LPS millimetres.
    dimensions
        The `name` and counter `values` of each loop. Frames run through them in C order.
    compartments
        Their `labels` and `names`, and the label `image` on the grid; None for a grid of spectra.
    water
        The water reference as `Spectra` on the same scale, or None.
    noise_sd
        The SD of one complex sample at each location, propagated from the raw noise; or None. If it
        changes in time, this is its RMS.
    noise_profile
        Where it changes: (locations, knots), the SD over `noise_sd` at evenly spaced times from the
        first sample to the last.
    fit_noise_sd
        Where the noise is far from white, as in RAPID-SI: the SD of the white noise that scatters
        fitted amplitudes alike.
    modelled
        Marks signals that lie in a fitted subspace, whose visible noise is no guide to their error.
    """

    data: np.ndarray
    dwell_s: float
    frequency_hz: float
    nucleus: str
    centre_ppm: float
    grid: Grid
    method: str
    dimensions: tuple[Dimension, ...] = ()
    compartments: Compartments | None = None
    water: "Spectra | None" = None
    noise_sd: np.ndarray | None = None
    start_s: float = 0.0
    averages: float = 1.0
    modelled: bool = False
    coarse: bool = False  # marks a water reference of lower resolution than its scan
    steps: tuple[str, ...] = ()  # what has altered the signals, for NIfTI-MRS and DICOM
    first_order_deg: float = 0.0  # the phase that was added, from the lowest shift to the highest
    noise_profile: np.ndarray | None = None
    fit_noise_sd: np.ndarray | None = None

    @property
    def points(self) -> int:
        return self.data.shape[-1]

    @property
    def times(self) -> np.ndarray:
        """Of the samples, in seconds."""
        return self.start_s + np.arange(self.points) * self.dwell_s

    @property
    def fids(self) -> np.ndarray:
        """The data as (frames, locations, time)."""
        return self.data.reshape(len(self.data), -1, self.points)

    def require_finite(self) -> None:
        for what, own in (("spectra", self), ("water reference's spectra", self.water)):
            if own and not all(np.isfinite(frame).all() for frame in own.data):
                raise InputError(
                    f"The {what} have samples that are infinite or not numbers. "
                    "Check the scan, its maps and the settings for values that are far too large."
                )

    @property
    def width_ppm(self) -> float:
        return 1e6 / (self.dwell_s * self.frequency_hz)

    def to_hz(self, ppm: float) -> float:
        return (ppm - self.centre_ppm) * self.frequency_hz * 1e-6

    def ppm(self, points: int | None = None) -> np.ndarray:
        """The ascending shift axis that goes with `fftshift(fft(data, points))`."""
        hz = np.fft.fftshift(np.fft.fftfreq(points or self.points, self.dwell_s))
        return self.centre_ppm + hz / (self.frequency_hz * 1e-6)

    def frame_steps(self) -> list[dict[str, Value]]:
        """What the loops state of each frame, such as its EchoTime in seconds or its EditCondition."""
        return [
            {
                key: values[i]
                for d, i in zip(self.dimensions, index, strict=True)
                for key, values in d.loop.steps.items()
            }
            for index in np.ndindex(*(len(d.values) for d in self.dimensions))
        ]

    def frame_titles(self) -> list[str]:
        """The names with those values, such as `set 1 (EditCondition OFF)`."""
        stated = [", ".join(f"{key} {value}" for key, value in step.items()) for step in self.frame_steps()]
        return [
            f"{name} ({own})" if own else name for name, own in zip(self.frame_names(), stated, strict=True)
        ]

    def frame_names(self) -> list[str]:
        """A name such as `repetition 2, set 1` for each frame."""
        return [
            ", ".join(f"{d.name} {d.values[i]}" for d, i in zip(self.dimensions, index, strict=True))
            for index in np.ndindex(*(len(d.values) for d in self.dimensions))
        ]
