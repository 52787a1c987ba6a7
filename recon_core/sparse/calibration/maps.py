"""Coil vectors, line-shape map and supports from a water reference (Bhave, Eslami and Jacob, Fig. 1)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from recon_core.coils.wsvd import combine, gram, principal_vectors
from recon_core.errors import InputError
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.kspace import KSpace
from recon_core.sparse.calibration.images import Imager, line_image, water_components

FAT_PPM = 1.3 - 4.65
LEAST_B0_S, LEAST_DECAY_S = 0.008, 0.025  # the shortest references that give each map
FIT_S, LAG_S = 0.1, 0.015
HEAD_LEVEL, FAT_LEVEL = 0.15, 0.2  # of the bright water and of the bright fat
FAT_CONTRAST = 4.0  # of bright fat over that band's level deep in the head
LEAST_APART_HZ = 70.0  # between water and fat, after aliasing, for a filter to part them
BORDER_VOXELS = 2
BLIND_BORDER = 0.12  # of the FOV: room for a scalp that was not seen


@dataclass(frozen=True, eq=False)
class Calibration:
    """A voxel's water is sens · a · exp((2πi·b0_hz − decay_per_s)·t), a > 0, t from its first sample.

    The decay includes water's own. The three supports do not overlap.
    """

    sens: np.ndarray  # (voxels, channels), unit vectors
    b0_hz: np.ndarray | None  # (voxels,)
    decay_per_s: np.ndarray | None  # (voxels,)
    brain: np.ndarray  # (voxels,) bool
    lipid: np.ndarray
    border: np.ndarray
    water_image: np.ndarray  # (voxels, time), combined and lightly apodised
    notes: tuple[str, ...]


def calibrate(
    water: KSpace, shape: Shape, frequency_hz: float | None = None, signal: KSpace | None = None
) -> Calibration:
    """Calibrate from a series of still-k shots (see `as_series`).

    `frequency_hz`, of a ¹H scan, says where fat lies. Where the reference shows no fat, it is sought in
    `signal`, the series to be reconstructed, and then by shape, as a ring around the brain.
    """
    if not water.data.any():
        raise InputError("The water reference holds only zeros. Give another with --water.")
    imager, notes = Imager(water, shape), []
    images, courses = water_components(water, imager)
    scale = np.abs(images).max()
    images /= scale
    fat_hz = FAT_PPM * 1e-6 * frequency_hz if frequency_hz else None
    window = _window(water, fat_hz)
    smoothing = np.ones(1) if window is None else window
    early = images @ (courses[:, : len(smoothing)] @ smoothing).astype(np.complex64)
    level = np.linalg.norm(early, axis=1).reshape(shape)
    wet = _without_specks(level > _threshold(level, HEAD_LEVEL))

    fat, lipid = None, np.zeros(shape, bool)
    for series in (water, signal):
        if fat_hz and series and not lipid.any() and (taps := _window(series, fat_hz)) is not None:
            fat = line_image(series, imager if series is water else Imager(series, shape), fat_hz, taps)
            fat /= np.abs(fat).max() or 1
            lipid = _fat_support(np.linalg.norm(fat, axis=1).reshape(shape), wet)
            if lipid.any() and series is signal:
                notes.append(
                    "No fat could be seen in the water reference, "
                    "so the lipid support is from the scan itself."
                )
    if not lipid.any():
        fat, lipid = None, _outer_ring(level, wet)
        notes.append(
            "No fat was seen, so the ring of water around the brain is taken as the lipid support."
            if lipid.any()
            else "No fat or scalp was seen, so the lipid support is empty and the border is wide."
        )
    brain = _brain(wet, lipid)
    head = _filled(wet | lipid)
    width = BORDER_VOXELS if lipid.any() else max(BORDER_VOXELS, BLIND_BORDER * max(shape))
    border = (ndimage.distance_transform_edt(~head) <= width + 0.25) & ~brain & ~lipid

    grams = gram(images) * wet.reshape(-1, 1, 1)
    if fat is not None:  # fat shows the coils where water is weak
        gain = np.trace(grams, axis1=1, axis2=2).real.max()
        grams += gain * gram(fat[..., None]) * lipid.reshape(-1, 1, 1)
    size = np.sqrt(np.trace(grams, axis1=1, axis2=2).real) + np.float32(1e-12)
    sens = principal_vectors(spread(grams / size[:, None, None] ** 2, size, shape).astype(np.complex64))
    fids = combine(sens, images) @ courses
    if len(smoothing) > 0.7 * water.points:
        smoothing, early = np.ones(1), images @ courses[:, 0]
    pure = wet if len(smoothing) > 1 or not brain.any() else wet & brain  # where no fat disturbs the water
    b0_hz, decay_per_s = _line_shape(fids, water.dwell_s, smoothing, pure)
    duration_ms = 1e3 * water.points * water.dwell_s
    if decay_per_s is None:
        missing = "T2*" if b0_hz is not None else "B0 or T2*"
        notes.append(f"The water reference lasts {duration_ms:.3g} ms, too short for a map of {missing}.")

    if b0_hz is None:
        start = images @ courses[:, 0]
    else:
        start = early * np.exp(-1j * np.pi * b0_hz * (len(smoothing) - 1) * water.dwell_s)[:, None]
    turn = np.exp(1j * np.angle(np.sum(sens.conj() * spread(start, pure.ravel(), shape), axis=1)))[:, None]
    sens, fids = (sens * turn).astype(np.complex64), (fids * turn.conj() * scale).astype(np.complex64)
    supports = brain.ravel(), lipid.ravel(), border.ravel()
    return Calibration(sens, b0_hz, decay_per_s, *supports, fids, tuple(notes))


def _window(series: KSpace, fat_hz: float | None) -> np.ndarray | None:
    """Weights over the first samples that pass one of water and fat and stop the other; None if none can."""
    if fat_hz is None:
        return None
    band_hz = 1 / series.dwell_s
    apart_hz = abs((fat_hz + band_hz / 2) % band_hz - band_hz / 2)
    if apart_hz < LEAST_APART_HZ:
        return None
    count = int(np.ceil(3.2 * band_hz / max(0.7 * apart_hz - 10, 50))) + 1
    if count > series.points:
        if series.points * apart_hz < 2 * band_hz:
            return None
        taps = np.kaiser(series.points, 4.0)
    else:
        taps = np.kaiser(count, 9.0)
    return taps / taps.sum()


def _threshold(level: np.ndarray, share: float) -> float:
    return share * float(np.percentile(level[level >= 0.1 * level.max()], 90))


def _without_specks(mask: np.ndarray) -> np.ndarray:
    labels = ndimage.label(mask, np.ones((3, 3, 3)))[0]
    sizes = np.bincount(labels.ravel())
    return mask & (sizes >= min(4, sizes[1:].max(initial=0)))[labels]


def _filled(mask: np.ndarray) -> np.ndarray:
    """Holes are filled in each plane, since a slab's ends are open."""
    across = int(np.argmin(mask.shape[::-1]))
    planes = [ndimage.binary_fill_holes(plane) for plane in np.moveaxis(mask, 2 - across, 0)]
    return np.stack(planes, axis=2 - across)


def _depth(mask: np.ndarray) -> np.ndarray:
    """The distance from the outside, as a share of the largest."""
    pad = [(int(n > 1),) * 2 for n in mask.shape]
    depth = ndimage.distance_transform_edt(np.pad(_filled(mask), pad))
    depth = depth[tuple(slice(p, p + n) for (p, _), n in zip(pad, mask.shape, strict=True))]
    return depth / depth.max()


def _fat_support(level: np.ndarray, wet: np.ndarray) -> np.ndarray:
    """Where the fat band stands out near the surface. Deeper, it may be lactate."""
    deep = _depth(wet) > 0.4
    if deep.all():
        return ~deep
    bright = _threshold(level[~deep], 1.0)
    floor = max(float(np.median(level[deep])), float(np.percentile(level, 25)))
    if bright < FAT_CONTRAST * floor:
        return np.zeros_like(wet)
    return _without_specks((level > max(FAT_LEVEL * bright, 2.5 * floor)) & ~deep)


def _outer_ring(level: np.ndarray, wet: np.ndarray) -> np.ndarray:
    """The water beyond a dark gap that surrounds the brain, as the skull does; empty without one."""
    centre = _depth(wet) > 0.5
    for share in np.arange(0.2, 0.75, 0.05):
        labels = ndimage.label(level > share * np.median(level[centre]))[0]
        inner = _filled(labels == np.bincount(labels[centre], minlength=2)[1:].argmax() + 1)
        outer = wet & ~inner & ((labels > 0) | (ndimage.distance_transform_edt(~inner) > 1))
        if (outer & (labels > 0)).sum() > 0.1 * inner.sum() and _filled(outer)[inner].mean() > 0.9:
            return outer
    return np.zeros_like(wet)


def _brain(wet: np.ndarray, lipid: np.ndarray) -> np.ndarray:
    """The water within the lipid, without the rim of scalp water that the lipid cuts off."""
    brain = wet & ~lipid
    if lipid.any():
        labels, count = ndimage.label(brain)
        depths = ndimage.maximum(_depth(wet | lipid), labels, np.arange(1, count + 1))
        brain = np.isin(labels, 1 + np.flatnonzero(np.asarray(depths) > 0.3))
    return _filled(brain) & ~lipid


def spread(values: np.ndarray, weight: np.ndarray, shape: Shape) -> np.ndarray:
    """Weighted local means of (voxels, ...): narrow where there is weight, and wider away from it."""
    flat = values.reshape(len(values), -1)
    both = np.column_stack([flat * weight[:, None], weight]).astype(np.result_type(flat, np.float32))
    total = np.zeros_like(both)
    for sigma, share in ((0.6, 1.0), (1.8, 1e-2), (6.0, 1e-4), (max(shape), 1e-7)):
        blurred, done = both, 1
        for n in shape:
            kernel = np.exp(-0.5 * np.minimum((np.subtract.outer(*[np.arange(n)] * 2) / sigma) ** 2, 60))
            kernel = (kernel / kernel[n // 2].sum()).astype(np.float32)
            blurred, done = kernel @ blurred.reshape(done, n, -1) if n > 1 else blurred, done * n
        total += share * blurred.reshape(both.shape)
    return (total[:, :-1] / total[:, -1:].real).reshape(values.shape)


def _line_shape(
    fids: np.ndarray, dwell_s: float, smoothing: np.ndarray, wet: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """α of Bhave's Eq. 2, as B0 in Hz and decay in 1/s, each (voxels,), from `fids` (voxels, time).

    Both come from the ratio of samples a lag apart. Filtering out the fat leaves that ratio as it is.
    """
    duration_s, shape = fids.shape[1] * dwell_s, as_shape(wet.shape)
    if duration_s < LEAST_B0_S or fids.shape[1] < 2:
        return None, None
    fids = fids[:, : max(round(FIT_S / dwell_s), len(smoothing) + 2)].astype(complex)
    fids = np.lib.stride_tricks.sliding_window_view(fids, len(smoothing), axis=1) @ smoothing
    lag = int(np.clip(round(LAG_S / dwell_s), 1, max(fids.shape[1] // 2, 1)))
    coarse = np.angle(np.sum(fids[:, 1:] * fids[:, :-1].conj(), axis=1))
    power = np.sum(np.abs(fids[:, :-lag]) ** 2, axis=1) + 1e-30
    ratio = np.sum(fids[:, lag:] * fids[:, :-lag].conj(), axis=1) / power
    b0_hz = (coarse + np.angle(ratio * np.exp(-1j * lag * coarse)) / lag) / (2 * np.pi * dwell_s)
    decay = -np.log(np.clip(np.abs(ratio), 1e-3, 1)) / (lag * dwell_s)
    maps = spread(np.column_stack([b0_hz, decay]), wet.ravel() * np.sqrt(power / power.max()), shape)
    return maps[:, 0], maps[:, 1] if duration_s >= LEAST_DECAY_S else None
