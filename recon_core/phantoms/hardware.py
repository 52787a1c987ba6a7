"""What the scanner adds: receive sensitivities, correlated noise and eddy currents."""

from dataclasses import dataclass

import numpy as np

from recon_core.model.geometry import Grid, Shape
from recon_core.phantoms.phantom import coordinates


def coil_sensitivities(shape: Shape, channels: int, seed: int = 0) -> np.ndarray:
    """Smooth complex maps (x, y, z, channels) of loops around the FOV, with a root sum of squares of 1."""
    if channels == 1:
        return np.ones((*shape, 1), np.complex64)
    rng = np.random.default_rng(seed)
    index = np.arange(channels)
    angle = 2 * np.pi * (index + rng.uniform(0.1, 0.5, channels)) / channels
    loops = np.stack([0.62 * np.cos(angle), 0.62 * np.sin(angle), 0.25 * (-1.0) ** index], axis=1)
    offset = coordinates(shape)[..., None, :] - loops
    distance = np.linalg.norm(offset, axis=-1)
    magnitude = rng.uniform(0.8, 1.2, channels) * (0.3**2 + distance**2) ** -1.5
    phase = 0.5 * np.arctan2(
        np.cos(angle) * offset[..., 1] - np.sin(angle) * offset[..., 0],
        -np.cos(angle) * offset[..., 0] - np.sin(angle) * offset[..., 1] + 0.2,
    )
    maps = magnitude * np.exp(1j * (phase + distance + rng.uniform(0, 2 * np.pi, channels)))
    return (maps / np.linalg.norm(maps, axis=-1, keepdims=True)).astype(np.complex64)


def noise_covariance(channels: int, seed: int = 0, correlation: float = 0.3) -> np.ndarray:
    """A complex covariance with unequal variances of mean 1; neighbouring channels share `correlation`."""
    rng = np.random.default_rng(seed)
    index = np.arange(channels)
    gain = rng.uniform(0.75, 1.3, channels) * np.exp(2j * np.pi * rng.random(channels))
    gain /= np.sqrt(np.mean(np.abs(gain) ** 2))
    return correlation ** np.abs(index[:, None] - index) * np.outer(gain, gain.conj())


def channel_noise(covariance: np.ndarray, shots: int, points: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise (shots, channels, points) with E[n nᴴ] = `covariance`."""
    white = rng.standard_normal((shots, len(covariance), 2 * points), np.float32).view(np.complex64)
    return np.linalg.cholesky(covariance / 2).astype(np.complex64) @ white


@dataclass(frozen=True)
class EddyCurrents:
    """A field that decays after the gradients: (`offset_hz` + `gradient_hz`·u) · exp(−t/`decay_s`)."""

    offset_hz: float = 6.0
    gradient_hz: tuple[float, float, float] = (4.0, -3.0, 2.0)  # across the FOV
    decay_s: float = 0.04

    def phase(self, u: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        """Radians at the points `u` (points, 3): (points, times)."""
        elapsed_s = -self.decay_s * np.expm1(-times_s / self.decay_s)
        return np.outer(2 * np.pi * (self.offset_hz + u @ self.gradient_hz), elapsed_s)


def surface_coil(grid: Grid, centre_mm: np.ndarray, axis: int, radius_mm: float) -> np.ndarray:
    """The receive profile (x, y, z, 1) of one loop, with a maximum of 1.

    The loop faces along `axis`, and `centre_mm` is its offset from the FOV centre along read, phase and
    slice. The profile is the size of the Biot–Savart field across B0. It has no phase, as when the same
    loop transmits an adiabatic pulse.
    """
    points_mm = coordinates(grid.shape) * grid.fov_mm - centre_mm
    first, second = np.delete(np.eye(3), axis, axis=0)
    field = np.zeros_like(points_mm)
    for angle in np.linspace(0, 2 * np.pi, 48, endpoint=False):
        offset = points_mm - radius_mm * (np.cos(angle) * first + np.sin(angle) * second)
        current = np.cos(angle) * second - np.sin(angle) * first
        field += np.cross(current, offset) / np.linalg.norm(offset, axis=-1, keepdims=True) ** 3
    profile = np.linalg.norm((field @ grid.axes)[..., :2], axis=-1, keepdims=True)
    return (profile / profile.max()).astype(np.complex64)
