"""A field map and coil vectors from a water reference, plain or partitioned."""

from dataclasses import replace

import numpy as np

from recon_core.coils.wsvd import coil_vectors, combine, starting_real
from recon_core.errors import InputError
from recon_core.fourier.csi import Fourier
from recon_core.fourier.voxels import within
from recon_core.model.geometry import Shape, voxel_positions
from recon_core.model.kspace import KSpace
from recon_core.parallel import serial_blas
from recon_core.rapid.columns import Columns
from recon_core.rapid.model import windows

PHASE_SPAN_S = 0.05  # of a plain reference: later, the field within a voxel bends the phase
FAINT = 0.15  # of the strong voxels: below this the map passes over to a polynomial
DEGREE = 5
MAX_RESIDUAL = 0.03  # past it, the fit to partitioned water has settled on a wrong field
STEPS = 4  # of Gauss-Newton, each time that a partition is added
FIRST_DAMPING_PER_S, MAX_DAMPING_PER_S = 15.0, 300.0  # of the water


@serial_blas()
def field_from_water(water: KSpace, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The water's frequency in Hz (voxels,), and unit vectors (voxels, channels) that make it start real."""
    peak = float(np.abs(water.data).max())
    if water.moves or water.points < 4 or not 0 < peak < np.inf:
        raise InputError("The water reference is empty, not finite or not split at its blips. Check --water.")
    water = replace(water, data=water.data / peak)
    if len(windows(water)) > 1:
        b0_hz, start = _partitioned(water, shape)
        return b0_hz, starting_real(coil_vectors(start[..., None]), start)
    water = within(water, shape).head(max(round(PHASE_SPAN_S / water.dwell_s), 4))
    images = Fourier(shape, shape, "hamming").channels(water)
    vectors = coil_vectors(images)
    signals, b0_hz = combine(vectors, images).astype(complex), np.zeros(len(images))
    for lag in (1, max(water.points // 8, 1), water.points // 2):
        still = signals * np.exp(-2j * np.pi * np.outer(b0_hz, water.times))
        radians = np.angle(np.sum(still[:, lag:] * still[:, :-lag].conj(), axis=1))
        b0_hz += radians / (2 * np.pi * lag * water.dwell_s)
    rewind = np.exp(-2j * np.pi * np.outer(b0_hz, water.times[:4]))  # later, eddy currents bend the phase
    start = np.einsum("vct,vt->vc", images[..., :4], rewind)
    size = np.abs(signals).mean(axis=1)
    trust = size**4 / (size**4 + (FAINT * np.quantile(size, 0.98)) ** 4 + 1e-300)
    terms = _polynomials(shape, 2)
    smooth = terms @ np.linalg.lstsq(terms * trust[:, None], b0_hz * trust, rcond=1e-3)[0]
    return trust * b0_hz + (1 - trust) * smooth, starting_real(vectors, start)


def _polynomials(shape: Shape, degree: int) -> np.ndarray:
    """Legendre products (voxels, terms) up to a total degree; the first is the constant."""
    x, y, z = 2 * voxel_positions(shape).T
    limits = np.minimum(np.array(shape) - 1, degree)
    terms = np.polynomial.legendre.legvander3d(x, y, z, limits.tolist())
    return terms[:, np.indices(limits + 1).sum(axis=0).ravel() <= degree]


def _partitioned(water: KSpace, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """A polynomial field and the image at t = 0 (voxels, channels), by variable projection of one line.

    Late partitions wrap the phase many times, so they join the fit one by one.
    """
    columns = Columns(water, shape)
    terms = _polynomials(shape, DEGREE)
    local = columns.split(terms)
    flat = columns.data.reshape(-1, water.channels)
    strongest = np.linalg.eigh(flat.conj().T @ flat)[1][:, -3:]
    product = np.vdot(water.data[..., :-1], water.data[..., 1:])
    field, damping = np.zeros(terms.shape[1]), FIRST_DAMPING_PER_S
    field[0] = np.angle(product) / (2 * np.pi * water.dwell_s)
    count = len(columns.times_s)
    for last in [*range(count), count - 1, count - 1]:
        rows = columns.window <= last
        times_s = columns.times_s[columns.window[rows]]
        data = (columns.data[:, rows] @ strongest).reshape(columns.count, times_s.size, -1)
        for _ in range(STEPS):
            rates = 2j * np.pi * local @ field - damping
            matrix = np.exp(times_s[..., None] * rates[:, None, None]) * columns.waves[rows, None]
            matrix = matrix.reshape(columns.count, times_s.size, -1)
            adjoint, timed = matrix.conj().swapaxes(1, 2), matrix * times_s.reshape(-1, 1)
            gram = adjoint @ matrix
            ridge = 1e-7 * np.trace(gram[0]).real / np.trace(columns.precision()).real
            inverse = np.linalg.inv(gram + ridge * columns.precision())
            image = inverse @ (adjoint @ data)
            overlap, back = adjoint @ timed, timed.conj().swapaxes(1, 2)
            curvature = back @ timed - overlap.conj().swapaxes(1, 2) @ inverse @ overlap
            curvature *= image.conj() @ image.swapaxes(1, 2)
            gradient = np.sum(image.conj() * (back @ (data - matrix @ image)), axis=2)
            slopes = np.concatenate([2j * np.pi * local, -np.ones((*local.shape[:2], 1))], axis=2)
            normal = (slopes.conj().swapaxes(1, 2) @ curvature @ slopes).sum(axis=0).real
            normal += 1e-3 * normal[0, 0] * np.diag([*np.ones(len(field)), 0.01])
            step = np.linalg.solve(normal, np.einsum("cyp,cy->p", slopes.conj(), gradient).real)
            field, damping = field + step[:-1], float(np.clip(damping + step[-1], 0, MAX_DAMPING_PER_S))
    if (left := np.linalg.norm(data - matrix @ image) / np.linalg.norm(data)) > MAX_RESIDUAL:
        raise InputError(
            f"No smooth field fits the blipped water reference ({left:.0%} of it is left over). "
            "Give --b0, or a water reference without blips."
        )
    every_channel = columns.data.reshape(columns.count, times_s.size, -1)
    return terms @ field, columns.join(inverse @ (adjoint @ every_channel))
