"""Chemical shifts in ppm and couplings in Hz of the brain's metabolites at 37 °C.

The values are those of Govindaraju, Young and Maudsley (NMR Biomed 13:129, 2000) and later corrections, as
the FID-A toolbox collects them (Simpson et al., MRM 77:23, 2017). Protons that exchange with water are left
out.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True, eq=False)
class Spins:
    """Coupled protons, of which a molecule has `count` sets. `others` are couplings to ³¹P and ¹⁴N."""

    ppm: tuple[float, ...]
    j_hz: dict[tuple[int, int], float] = field(default_factory=dict)
    count: float = 1.0
    others: tuple[tuple[float, dict[int, float]], ...] = ()  # that nucleus' spin, and J by proton


def _singlet(ppm: float, protons: int) -> Spins:
    return Spins((ppm,), count=protons)


def _methyl_methine(methyl: float, methine: float, j_hz: float) -> Spins:
    return Spins((methyl, methyl, methyl, methine), {(0, 3): j_hz, (1, 3): j_hz, (2, 3): j_hz})


def _two_methylenes(*j_hz: float) -> dict[tuple[int, int], float]:
    """Geminal, the four vicinal couplings, and geminal."""
    return dict(zip(((0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)), j_hz, strict=True))


def _glutamyl(*j_hz: float) -> dict[tuple[int, int], float]:
    """CH–CH₂–CH₂."""
    return dict(zip(((0, 1), (0, 2), (1, 2), (1, 3), (1, 4), (2, 3), (2, 4), (3, 4)), j_hz, strict=True))


def _abx(*j_hz: float) -> dict[tuple[int, int], float]:
    """CH–CH₂."""
    return dict(zip(((0, 1), (0, 2), (1, 2)), j_hz, strict=True))


def _pyranose(*j_hz: float) -> dict[tuple[int, int], float]:
    return dict(zip(((0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (4, 6), (5, 6)), j_hz, strict=True))


PHOSPHORUS, NITROGEN = 0.5, 1.0
METABOLITES: dict[str, tuple[Spins, ...]] = {
    "NAA": (
        _singlet(2.008, 3),
        Spins((4.3817, 2.6727, 2.4863), _abx(3.861, 9.821, -15.592)),
    ),
    "NAAG": (
        _singlet(2.042, 3),
        Spins((4.607, 2.721, 2.519), _abx(4.412, 9.515, -15.91)),
        Spins(
            (4.128, 2.049, 1.881, 2.18, 2.19), _glutamyl(4.61, 8.42, -14.28, 10.56, 6.09, 4.9, 11.11, -15.28)
        ),
    ),
    "Cr": (_singlet(3.027, 3), _singlet(3.913, 2)),
    "PCr": (_singlet(3.029, 3), _singlet(3.93, 2)),
    "GPC": (
        _singlet(3.212, 9),
        Spins(
            (3.605, 3.672, 3.903, 3.871, 3.946),
            {(0, 1): -14.78, (0, 2): 5.77, (1, 2): 4.53, (2, 3): 5.77, (2, 4): 4.53, (3, 4): -14.78},
            others=((PHOSPHORUS, {3: 6.03, 4: 6.03}),),
        ),
        Spins(
            (4.312, 4.312, 3.659, 3.659),
            _two_methylenes(-9.32, 3.1, 5.9, 5.9, 3.1, -9.32),
            others=((PHOSPHORUS, {0: 6.03, 1: 6.03}), (NITROGEN, {0: 2.67, 1: 2.67})),
        ),
    ),
    "PCho": (
        _singlet(3.208, 9),
        Spins(
            (4.2805, 4.2805, 3.641, 3.641),
            _two_methylenes(-14.89, 2.284, 7.231, 7.326, 2.235, -14.19),
            others=((PHOSPHORUS, {0: 6.298, 1: 6.249}), (NITROGEN, {0: 2.86, 1: 2.772})),
        ),
    ),
    "mI": (
        Spins(
            (3.5217, 4.0538, 3.5217, 3.6144, 3.269, 3.6144),
            {(0, 1): 2.889, (0, 5): 9.998, (1, 2): 3.006, (2, 3): 9.997, (3, 4): 9.485, (4, 5): 9.482},
        ),
    ),
    "Glu": (
        Spins(
            (3.7433, 2.0375, 2.12, 2.3378, 2.352),
            _glutamyl(7.331, 4.651, -14.849, 6.413, 8.406, 8.478, 6.875, -15.915),
        ),
    ),
    "Gln": (
        Spins(
            (3.753, 2.129, 2.109, 2.432, 2.454),
            _glutamyl(5.847, 6.5, -14.504, 9.165, 6.347, 6.324, 9.209, -15.371),
        ),
    ),
    "Lac": (_methyl_methine(1.3142, 4.0974, 6.933),),
    "Ala": (_methyl_methine(1.4667, 3.7746, 7.234),),
    "Asc": (Spins((4.492, 4.002, 3.743, 3.716), {(0, 1): 2.07, (1, 2): 6.0, (1, 3): 4.6, (2, 3): -11.5}),),
    "Asp": (Spins((3.8914, 2.8011, 2.6533), _abx(3.647, 9.107, -17.426)),),
    "GABA": (
        Spins(
            (2.284, 2.284, 1.888, 1.888, 3.013, 3.013),
            _two_methylenes(-15.938, 7.678, 6.98, 6.98, 7.678, -15.0)
            | {(2, 4): 8.51, (2, 5): 6.503, (3, 4): 6.503, (3, 5): 8.51, (4, 5): -14.062},
        ),
    ),
    "Glc": (
        Spins(
            (5.216, 3.519, 3.698, 3.395, 3.822, 3.826, 3.749),
            _pyranose(3.8, 9.6, 9.4, 9.9, 1.5, 6.0, -12.1),
            0.36,
        ),
        Spins(
            (4.63, 3.23, 3.473, 3.387, 3.45, 3.882, 3.707),
            _pyranose(8.0, 9.1, 9.4, 8.9, 1.6, 5.4, -12.3),
            0.64,
        ),
    ),
    "Gly": (_singlet(3.548, 2),),
    "GSH": (
        _singlet(3.769, 2),
        Spins((4.5608, 2.9264, 2.9747), _abx(7.09, 4.71, -14.06)),
        Spins((3.769, 2.159, 2.146, 2.51, 2.56), _glutamyl(6.34, 6.36, -15.48, 6.7, 7.6, 7.6, 6.7, -15.92)),
    ),
    "PE": (
        Spins(
            (3.9765, 3.9765, 3.216, 3.216),
            _two_methylenes(-14.56, 3.182, 6.716, 7.204, 2.98, -14.71),
            others=((PHOSPHORUS, {0: 7.288, 1: 7.088}),),
        ),
    ),
    "sIns": (_singlet(3.34, 6),),
    "Tau": (Spins((3.4206, 3.4206, 3.2459, 3.2459), _two_methylenes(0, 6.742, 6.464, 6.403, 6.792, 0)),),
}
