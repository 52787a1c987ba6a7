"""A whole head with a tumour, as a T1-weighted volume and its true labels.

The shapes are ellipsoids in millimetres, with x to the left, y to the back and z up from the brain's centre.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from recon_core.model.geometry import Grid, as_shape
from recon_core.model.volume import Volume
from recon_core.phantoms.phantom import oblique_axes

BRAIN, SCALP = 1, 2  # as `segment` numbers them
LESION = 6  # the first label that `segment` never uses
FOV_MM = np.array([236.0, 236.0, 180.0])  # of sagittal slices: to the back, down, and to the right
SAGITTAL = np.array([[0.0, 1, 0], [0, 0, -1], [-1, 0, 0]])
FOV_CENTRE_MM = np.array([2.0, -14.0, 0.0])
BRAIN_CENTRE_MM = np.array([4.0, -10.0, 26.0])
TILT_DEG = (-6.0, 3.0, 4.0)
CSF_MM, SKULL_MM, SCALP_MM = 2.0, 8.0, 14.5  # where each layer ends, outwards from the brain
CORTEX_MM, SULCUS_MM, SULCUS_DEPTH_MM = 2.6, 0.1, 15.0
FOLD_MM = 4.5  # the smoothing that makes gyri about 15 mm wide
LEVELS = {"bone": 45, "csf": 90, "muscle": 310, "lesion": 350, "grey": 440, "white": 620, "fat": 900}
NOISE_SD = 11.0
Point = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Head:
    """Both on one grid. The brain's label includes the CSF in its ventricles and sulci."""

    t1: Volume
    labels: Volume


class _Space:
    """The voxels' places in the head, and signed distances from them: negative inside."""

    def __init__(self, grid: Grid, rng: np.random.Generator) -> None:
        self.shape, self.voxel_mm, self.rng = grid.shape, float(grid.spacing_mm.mean()), rng
        turn = oblique_axes(*TILT_DEG)
        steps = (turn @ grid.affine[:3, :3]).astype(np.float32)
        origin = (turn @ (grid.affine[:3, 3] - BRAIN_CENTRE_MM)).astype(np.float32)
        i, j, k = np.indices(grid.shape, np.float32, sparse=True)
        self.x, self.y, self.z = (
            a * i + b * j + c * k + o for (a, b, c), o in zip(steps, origin, strict=True)
        )

    def ellipsoid(self, centre: Point, semi_axes: Point, *, paired: bool = False) -> np.ndarray:
        """Exact for a sphere, and close near the surface otherwise. `paired` adds its mirror image."""
        places = (np.abs(self.x) if paired else self.x, self.y, self.z)
        squares = [((p - c) / s) ** 2 for p, c, s in zip(places, centre, semi_axes, strict=True)]
        radius = np.sqrt(sum(squares))
        slope = np.sqrt(sum(square / s**2 for square, s in zip(squares, semi_axes, strict=True)))
        return (radius - 1) * (radius + 1e-6) / (slope + 1e-6 / min(semi_axes))

    def texture(self, smoothing_mm: float) -> np.ndarray:
        """A random field of unit variance."""
        white = self.rng.standard_normal(self.shape, np.float32)
        field = ndimage.gaussian_filter(white, smoothing_mm / self.voxel_mm, mode="wrap", truncate=3)
        return field / field.std()

    def sheets(self, smoothing_mm: float) -> np.ndarray:
        """The signed distance from winding surfaces: the zeros of a random field."""
        field = self.texture(smoothing_mm)
        return field / (np.sqrt(sum(change**2 for change in np.gradient(field, self.voxel_mm))) + 0.02)

    def share(self, distance_mm: np.ndarray) -> np.ndarray:
        """How much of each voxel is inside."""
        return np.clip(0.5 - distance_mm / self.voxel_mm, 0, 1)

    def paint(self, image: np.ndarray, distance_mm: np.ndarray, level: float | np.ndarray) -> None:
        image += self.share(distance_mm) * (level - image)


def synthetic_head(seed: int = 0, voxel_mm: float = 2.0, *, tumour: bool = True) -> Head:
    """Sagittal slices of a tilted head, shaded and noisy. The tumour is in the left frontal lobe."""
    shape = as_shape(np.round(FOV_MM / voxel_mm))
    grid = Grid(shape, np.array(shape) * voxel_mm, FOV_CENTRE_MM, SAGITTAL)
    space = _Space(grid, np.random.default_rng(seed))
    mottle = space.texture(5.0)
    brain = _brain(space)
    lesion = space.ellipsoid((29, -27, 17), (18, 22, 17)) + 1.2 * mottle
    if not tumour:
        lesion = np.full_like(lesion, FOV_MM.max())
    image, skin = _around_brain(space, brain, mottle)
    space.paint(image, brain, _brain_tissue(space, brain))
    rim = np.exp(-(((lesion + 2) / 2.5) ** 2))
    space.paint(image, lesion, LEVELS["lesion"] * (1 + 0.08 * mottle + 0.2 * rim))

    shading = 1 + 0.0012 * space.y - 0.0008 * space.x + 1.5e-5 * (space.x**2 + space.y**2)
    real, imaginary = NOISE_SD * space.rng.standard_normal((2, *shape), np.float32)
    t1 = np.round(np.hypot(image * shading + real, imaginary)).astype(np.uint16)

    labels = np.zeros(shape, np.uint8)
    labels[(skin <= 0) & (brain > SKULL_MM)] = SCALP
    labels[brain <= 0] = BRAIN
    labels[lesion <= 0] = LESION
    names = {BRAIN: "brain", SCALP: "scalp", LESION: "tumour"}
    if not tumour:
        del names[LESION]
    return Head(Volume(t1, grid.affine, "anatomy"), Volume(labels, grid.affine, "mask", names))


def _joined(first: np.ndarray, second: np.ndarray, fillet_mm: float) -> np.ndarray:
    """The union of two shapes, without a crease."""
    overlap = np.maximum(fillet_mm - np.abs(first - second), 0)
    return np.minimum(first, second) - overlap**2 / (4 * fillet_mm)


def _brain(space: _Space) -> np.ndarray:
    dome = space.ellipsoid((0, 0, 0), (64, 82, 60)) - 0.03 * space.y * np.abs(space.x) / 64
    floor = -32 - 14 * np.tanh((space.y + 28) / 14) - space.z  # higher over the eyes
    cerebrum = -_joined(-dome, -floor, 10)
    temporal = space.ellipsoid((39, -6, -30), (20, 38, 19), paired=True)
    cerebellum = space.ellipsoid((0, 40, -46), (46, 28, 22))
    stem = space.ellipsoid((0, 10, -52), (12, 13, 32))
    return _joined(_joined(cerebrum, temporal, 6), np.minimum(cerebellum, stem), 6)


def _brain_tissue(space: _Space, brain: np.ndarray) -> np.ndarray:
    """White matter, with the cortex lining its surface and its sulci."""
    sulci = np.abs(space.sheets(FOLD_MM)) + 0.7 * np.maximum(-brain - SULCUS_DEPTH_MM, 0)
    callosum = space.ellipsoid((0, 0, -22), (40, 42, 44))
    fissure = np.abs(space.x) + np.maximum(-callosum, 0) + np.maximum(-space.z - 40, 0)
    surface = np.minimum(sulci, fissure - 0.6)
    nuclei = space.ellipsoid((19, -2, -10), (10, 19, 10), paired=True)
    ventricles = space.ellipsoid((10, 2, 8), (6, 31, 9), paired=True) - 0.04 * space.x

    tissue = np.full(space.shape, LEVELS["white"], np.float32)
    space.paint(tissue, nuclei, (LEVELS["grey"] + LEVELS["white"]) / 2)
    space.paint(tissue, np.minimum(surface, -brain) - CORTEX_MM, LEVELS["grey"])
    space.paint(tissue, np.minimum(surface - SULCUS_MM, ventricles), LEVELS["csf"])
    return tissue


def _around_brain(space: _Space, brain: np.ndarray, mottle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image of scalp, face, neck, eyes, skull and CSF; and the distance from the skin."""
    face = space.ellipsoid((0, -38, -68), (58, 54, 66))
    nose = space.ellipsoid((0, -92, -66), (11, 16, 23))
    neck = space.ellipsoid((0, 20, -135), (54, 56, 130))
    skin = _joined(_joined(brain - SCALP_MM, np.minimum(face, neck), 14), nose, 6)
    eyes = space.ellipsoid((31, -69, -42), (12, 12, 12), paired=True)
    orbits = space.ellipsoid((29, -59, -42), (17, 22, 15), paired=True)
    airway = space.ellipsoid((0, -48, -72), (11, 32, 14)) + 2 * mottle
    canal = space.ellipsoid((0, 14, -120), (10, 10, 70))
    sinuses = space.ellipsoid((27, -58, -72), (13, 16, 14), paired=True)
    jaw = np.maximum(np.abs(space.ellipsoid((0, -30, -100), (44, 46, 60))) - 4, np.abs(space.z + 108) - 12)
    spine = space.ellipsoid((0, -7, -130), (15, 8, 56))
    discs = np.maximum(spine, np.abs(space.z % 17 - 8.5) - 2)
    planes = space.sheets(5.0)  # between muscles: fat, and a dark edge from its chemical shift

    image = np.zeros(space.shape, np.float32)
    fat = LEVELS["fat"] * (1 + 0.05 * mottle)
    space.paint(image, skin, fat)
    space.paint(image, skin + 5.5, LEVELS["muscle"] * (1 + 0.15 * mottle))
    space.paint(image, np.maximum(np.abs(planes) - 1.2, skin), fat)
    space.paint(image, np.maximum(np.abs(planes - 2.2) - 1, skin + 5.5), LEVELS["csf"])
    space.paint(image, np.maximum(np.minimum(spine - 2, jaw), skin + 5.5), LEVELS["bone"])
    space.paint(image, spine, LEVELS["white"])
    space.paint(image, discs, LEVELS["muscle"])
    space.paint(image, orbits, fat)
    space.paint(image, eyes, LEVELS["csf"])
    space.paint(image, np.minimum(airway, sinuses), 0)
    space.paint(image, np.minimum(brain - SKULL_MM, canal - 4), LEVELS["bone"])
    space.paint(image, np.minimum(brain - CSF_MM, canal), LEVELS["csf"])
    space.paint(image, canal + 4.5, LEVELS["grey"])
    return image, skin
