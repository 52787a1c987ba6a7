"""Channel images of a series of still-k shots that start at different times."""

import numpy as np

from recon_core.fourier.encoding import density_weights
from recon_core.model.geometry import Shape
from recon_core.model.kspace import KSpace

RANK = 20  # temporal components that are imaged
STEPS = 2  # of steepest descent, which mend what the density weights leave
STRONGEST = 4000  # signals, of any shot and channel, from which the components are learnt


class Imager:
    """Lightly apodised least-squares images, on the scale of `csi`."""

    def __init__(self, series: KSpace, shape: Shape) -> None:
        import finufft

        sizes = np.array(shape)
        axes = np.flatnonzero(sizes > 1) if sizes.max() > 1 else np.array([0])
        k, sizes = series.k[:, 0, axes], sizes[axes]
        self.kept = (np.abs(k) <= sizes / 2 + 0.01).all(axis=1)
        k = k[self.kept]
        reach = np.linalg.norm(k / (np.abs(k).max(axis=0) + 0.5), axis=1)
        taper = 0.65 + 0.35 * np.cos(np.pi * np.minimum(reach, 1))
        half_voxel = (sizes // 2 - (sizes - 1) / 2) / sizes
        self.factor = (taper * np.exp(2j * np.pi * k @ half_voxel)).astype(np.complex64)
        self.weights = (density_weights(series.k[self.kept, 0]) / sizes.prod()).astype(np.float32)
        self.modes = tuple(sizes.tolist())
        angles = np.ascontiguousarray((2 * np.pi * k / sizes).T, np.float32)
        self.plans = [
            finufft.Plan(kind, self.modes, series.channels, 1e-4, sign, "complex64", nthreads=1)
            for kind, sign in ((1, 1), (2, -1))
        ]
        for plan in self.plans:
            plan.setpts(*angles)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(shots, channels, n) to (voxels, channels, n)."""
        values = np.ascontiguousarray((values[self.kept] * self.factor[:, None, None]).T, np.complex64)
        return np.stack([self._solve(channels).T for channels in values], axis=-1)

    def _solve(self, samples: np.ndarray) -> np.ndarray:
        back, forth = self.plans
        scale = np.abs(samples).max() or np.float32(1)
        residual = samples / scale
        image = np.zeros((len(samples), *self.modes), np.complex64)
        for _ in range(STEPS):
            direction = back.execute(residual * self.weights).reshape(image.shape)
            change = forth.execute(direction).reshape(samples.shape)
            step = np.vdot(direction, direction).real / (np.vdot(change, change * self.weights).real + 1e-30)
            image += step * direction
            residual -= step * change
        return scale * image.reshape(len(samples), -1)


def water_components(water: KSpace, imager: Imager) -> tuple[np.ndarray, np.ndarray]:
    """Images (voxels, channels, rank) and their courses (rank, time), at the times of the earliest shot.

    Shots are interpolated between neighbouring echoes, which suits a line near 0 Hz and does not ring.
    """
    scale = np.abs(water.data[..., :4]).max() or np.float32(1)
    data = water.data / scale
    if water.points > 1 and np.ptp(water.start_s) > 0:
        late = (water.start_s - water.start_s.min()) / water.dwell_s
        for whole in np.unique(np.floor(late)):
            shots = np.flatnonzero(np.floor(late) == whole)
            before = np.clip(np.arange(water.points) - int(whole) - 1, 0, water.points - 2)
            share = np.maximum(np.arange(water.points) - late[shots, None] - before, -1).astype(np.float32)
            for part in np.array_split(np.arange(len(shots)), len(shots) // 64 + 1):
                block = data[shots[part]]
                data[shots[part]] = block[..., before] + share[part, None] * np.diff(block)[..., before]
    flat = data.reshape(-1, water.points)
    strongest = flat[np.argsort(np.abs(flat[:, :8]).sum(axis=1))[-STRONGEST:]].astype(complex)
    courses = np.linalg.eigh(strongest.T @ strongest.conj())[1][:, ::-1][:, :RANK].T.astype(np.complex64)
    return imager((flat @ courses.conj().T).reshape(*data.shape[:2], -1)) * scale, courses


def line_image(series: KSpace, imager: Imager, hz: float, window: np.ndarray) -> np.ndarray:
    """The channel images (voxels, channels) of a line at its true frequency, so sharp even if it aliases."""
    course = window * np.exp(-2j * np.pi * hz * series.dwell_s * np.arange(len(window)))
    values = series.data[..., : len(window)] @ course.astype(np.complex64)
    delay = np.exp(-2j * np.pi * hz * (series.start_s - series.start_s.min()))
    return imager((values * delay[:, None])[..., None])[..., 0]
