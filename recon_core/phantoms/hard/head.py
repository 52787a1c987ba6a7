"""The hard phantom: what is in the slab, and the fields over it."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from recon_core.errors import InputError
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.volume import Volume
from recon_core.phantoms.hard.anatomy import REGIONS, Anatomy, cut
from recon_core.phantoms.hard.spectra import (
    CENTRE_PPM,
    FREQUENCY_HZ,
    POOLS,
    macromolecule_signal,
    pool_signal,
)
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.head import LESION, LEVELS, SCALP
from recon_core.phantoms.lines import LINES, Resonance
from recon_core.phantoms.phantom import Phantom, Species, smooth_field
from recon_core.tissues.labels import NUMBERS

KINDS = ("grey", "white", "CSF", "lesion", "scalp")  # the order of every list of levels
WATER_MM = (43300.0, 36100.0, 53800.0, 46000.0, 20000.0)
MACROMOLECULES_MM = (5.5, 4.5, 0.0, 5.0)
NAA_MM = 11.0  # which lipid and residual water are measured against
WIDTH_HZ = 3.0  # of every line, beyond its T2: the field's variation on the smallest scale
HOT_SPOT_AT_MM, HOT_SPOT_SD_MM = (12.0, -25.0), 24.0  # behind the brain's front, and below the slab's middle


@dataclass(frozen=True)
class Hardships:
    """Zero switches one off, and leaves the others as they were."""

    heterogeneity: float = 0.12  # the SD of each species' logarithm within a tissue
    coupling: bool = True  # or else only the singlets
    macromolecules: float = 1.0  # over the usual level
    lipid: float = 20.0  # the area of the 1.3 ppm line in fat, over that of the brain's NAA singlet
    residual_water: float = 20.0  # its area in grey matter, likewise
    shim_hz: float = 3.0  # the SD over the brain of a smooth field
    hot_spot_hz: float = 35.0  # the most that the frontal hot spot adds in the brain
    eddy_hz: float = 6.0  # at time zero and the FOV's centre; it changes by as much over 200 mm
    drift_hz_per_min: float = 0.3

    def __post_init__(self) -> None:
        for own in fields(self):
            if not 0 <= getattr(self, own.name) < np.inf:
                raise InputError(f"The phantom's {own.name} must be a finite number, zero or more.")

    @classmethod
    def only(cls, *names: str) -> Self:
        """These at their usual strength, and the rest off."""
        known = [own.name for own in fields(cls)]
        if unknown := set(names) - set(known):
            raise InputError(f"There is no hardship {min(unknown)!r}. Choose from {', '.join(known)}.")
        return cls(**{name: False for name in known if name not in names})


@dataclass(frozen=True, eq=False)
class HardHead:
    """The labels of `phantom` are the regions and the scalp."""

    phantom: Phantom
    tissues: Volume  # scalp 2, grey 3, white 4, CSF 5 and the lesion, on the phantom's grid
    eddy: EddyCurrents | None
    drift_hz_per_min: float
    seed: int

    def regional_truth(self) -> dict[int, dict[str, float]]:
        """Each species' mean concentration in mM, by the label of each region. CSF counts as volume."""
        labels, species = self.phantom.labels, self.phantom.species
        return {
            label: {own.name: float(own.amplitude[labels == label].mean()) for own in species}
            for label in REGIONS
        }


def hard_head(
    tissues: Volume,
    hardships: Hardships | None = None,
    *,
    anatomy: Volume | None = None,
    shape: Shape = (96, 96, 3),
    fov_mm: float = 240.0,
    thickness_mm: float = 15.0,
    seed: int = 0,
) -> HardHead:
    """A slab of the head that `tissues` labels, divided into `shape` voxels: through a single slice too.

    `anatomy` is the image that was labelled; without it one is drawn from the tissues. Neither shows the
    lesion as such. The seed sets the tilt, the lesion's side and place, and every map and field.
    """
    hard = hardships or Hardships()
    of_slab, of_species, of_fields = np.random.default_rng([seed, 5]).spawn(3)
    slab = cut(tissues, as_shape(shape), np.array([fov_mm, fov_mm, thickness_mm], float), of_slab)
    if missing := [name for label, name in REGIONS.items() if label not in slab.labels]:
        raise InputError(f"The slab of {tissues.name} has no {missing[0]} region. Give a whole adult head.")
    b0_hz, eddy = _fields(slab, hard, of_fields)
    water = Resonance(LINES["water"], 4.0, FREQUENCY_HZ, CENTRE_PPM)
    phantom = Phantom(
        slab.grid,
        slab.labels,
        REGIONS | {SCALP: "scalp"},
        _species(slab, hard, water, of_species),
        FREQUENCY_HZ,
        water=Species("water", _mixed(slab, WATER_MM), water),
        b0_hz=b0_hz,
        anatomy=_image(slab, anatomy),
        broadening_hz=np.full(slab.grid.shape, WIDTH_HZ, np.float32),
    )
    names = NUMBERS | {LESION: "lesion", SCALP: "scalp"}
    largest = np.array(list(names), np.uint8)[np.argmax([slab.shares[own] for own in names.values()], axis=0)]
    kinds = Volume(largest * (slab.labels > 0), slab.grid.affine, "tissues", names)
    return HardHead(phantom, kinds, eddy, hard.drift_hz_per_min, seed)


def _mixed(slab: Anatomy, levels: tuple[float, ...]) -> np.ndarray:
    each = [level * slab.shares[kind] for kind, level in zip(KINDS, levels, strict=False)]
    return np.sum(each, axis=0).astype(np.float32)


def _image(slab: Anatomy, anatomy: Volume | None) -> np.ndarray:
    if anatomy is not None:
        return anatomy.on(slab.grid).reshape(slab.grid.shape)
    return _mixed(slab, tuple(LEVELS[name] for name in ("grey", "white", "csf", "white", "muscle")))


def _species(
    slab: Anatomy, hard: Hardships, water: Resonance, rng: np.random.Generator
) -> tuple[Species, ...]:
    """Every random number is drawn whatever is switched off."""
    found = []

    def add(name: str, level: np.ndarray, fid: Callable | None, spread: float) -> None:
        varied = level * np.exp(spread * smooth_field(slab.places_mm / 100, rng, 1.0))
        if fid and varied.any():
            found.append(Species(name, varied.astype(np.float32), fid))

    for name, pool in POOLS.items():
        add(name, _mixed(slab, pool.levels_mm), pool_signal(name, bool(hard.coupling)), hard.heterogeneity)
    broad = hard.macromolecules * _mixed(slab, MACROMOLECULES_MM)
    add("MM", broad, macromolecule_signal(rng), hard.heterogeneity)
    # Saturation and suppression leave patches, however even the tissue.
    fat = Resonance(LINES["lipid"], 20.0, FREQUENCY_HZ, CENTRE_PPM)
    add("lipid", hard.lipid * NAA_MM * slab.fat, fat, 0.6)
    add("water", hard.residual_water * 1.5 * NAA_MM * _mixed(slab, WATER_MM) / WATER_MM[0], water, 0.4)
    return tuple(found)


def _fields(
    slab: Anatomy, hard: Hardships, rng: np.random.Generator
) -> tuple[np.ndarray, EddyCurrents | None]:
    shim, brain = smooth_field(slab.places_mm / 100, rng, 0.25), slab.brain
    centre_mm = rng.uniform(-8, 8), slab.front_mm + HOT_SPOT_AT_MM[0], HOT_SPOT_AT_MM[1]
    spot = np.exp(-0.5 * np.sum((slab.places_mm - centre_mm) ** 2, axis=-1) / HOT_SPOT_SD_MM**2)
    b0_hz = hard.shim_hz * (shim - shim[brain].mean()) / shim[brain].std()
    b0_hz += hard.hot_spot_hz * spot / spot[brain].max()
    direction = rng.normal(size=3) * (1, 1, 0.5)
    x, y, z = (hard.eddy_hz * direction / np.linalg.norm(direction) * slab.grid.fov_mm / 200).tolist()
    return b0_hz.astype(np.float32), EddyCurrents(hard.eddy_hz, (x, y, z)) if hard.eddy_hz else None
