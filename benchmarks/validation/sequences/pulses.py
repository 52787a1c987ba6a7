"""Slice profiles and water suppression of our files: `python -m benchmarks.validation.sequences.pulses`."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mrsinode
from benchmarks.validation.common import PICTURES, print_table
from benchmarks.validation.sequences import bloch
from benchmarks.validation.sequences.bloch import MINUS, PLUS, Pathways, Played, Shot, Z

MHZ, WATER_PPM = {"1H": 123.25, "31P": 49.89}, 4.65
WATER_T2_S, METABOLITE_T1_S, METABOLITE_T2_S = 0.08, 1.4, 0.2


def written(kind: str, **options: Any) -> Played:
    with TemporaryDirectory() as folder:
        path = Path(folder, "a.seq")
        path.write_text(mrsinode.sequence(kind, **options).text)
        return Played(path)


def central(played: Played, role: str = "signal") -> Shot:
    """The shot with the least phase encoding."""

    def encoding(shot: Shot) -> float:
        orders, first = bloch.ORDER[list(bloch.wanted_pathway(shot))], shot.pulses[shot.excitation]
        slab = first.gradient_hz_m.mean(axis=0) * (first.end_s - first.centre_s)
        return np.linalg.norm(orders @ shot.areas[shot.excitation :] + orders[0] * slab)

    return min((shot for shot in played.shots if shot.role == role), key=encoding)


@dataclass(frozen=True, eq=False)
class Profile:
    """M+ of the wanted pathway along one axis, against the position in stated thicknesses."""

    position: np.ndarray
    signal: np.ndarray

    def edges(self, level: float = 0.5) -> np.ndarray:
        """Where the magnitude first and last passes this share of its greatest value."""
        size = np.abs(self.signal) / np.abs(self.signal).max()
        first, last = np.flatnonzero(size >= level)[[0, -1]]
        pairs = ([first - 1, first], [last + 1, last])
        return np.array([np.interp(level, size[pair], self.position[pair]) for pair in pairs])

    @property
    def width(self) -> float:
        return float(np.ptp(self.edges()))

    @property
    def transition(self) -> float:
        """From 10% to 90%."""
        return float(np.abs(self.edges(0.9) - self.edges(0.1)).max())

    @property
    def efficiency(self) -> float:
        """The complex sum over the stated slice, so that a twist of the phase counts as a loss."""
        return float(abs(self.signal[np.abs(self.position) <= 0.5].mean()))

    @property
    def twist_degrees(self) -> float:
        """The range of the phase over the middle 80%."""
        return float(np.degrees(np.ptp(np.unwrap(np.angle(self.signal[np.abs(self.position) <= 0.4])))))

    @property
    def outside(self) -> float:
        """The magnitude beyond three quarters of a thickness from the centre, as a share of all."""
        size = np.abs(self.signal)
        return float(size[np.abs(self.position) > 0.75].sum() / size.sum())


def profiles(played: Played, hz: float = 0, b1: float = 1, points: int = 601) -> dict[str, Profile]:
    """By selected axis."""
    shot, position = central(played), np.linspace(-1.5, 1.5, points)
    pathways = Pathways(shot, np.outer(played.definitions["VOI"], position), hz, b1)
    signals = pathways.profiles(bloch.wanted_pathway(shot))
    axes = sorted({pulse.axis for pulse in pathways.pulses} - {None})
    return {"xyz"[axis]: Profile(position, signals[axis]) for axis in axes}


def centre_signal(played: Played, hz: float = 0, b1: float = 1) -> complex:
    """M+ at the centre of the VOI, at the first sample."""
    shot = central(played)
    return complex(Pathways(shot, np.zeros((3, 1)), hz, b1).profiles(bloch.wanted_pathway(shot)).prod())


def lateness_s(played: Played) -> float:
    """The first sample's time by the slope of its phase over ±10 Hz, less the time that the file states."""
    stated_s = played.definitions["TE"] if played.definitions["Localisation"] == "fid" else 0
    return float(np.angle(centre_signal(played, 10) / centre_signal(played, -10)) / (40 * np.pi) - stated_s)


def unwanted(played: Played, b1: float = 1, step_m: float = 1e-4) -> float:
    """All other pathways' magnitudes in the worst encode, over the wanted signal without encoding.

    The object is a uniform box, off centre, whose flat faces are the hardest thing to crush.
    """
    shot, sides = central(played), np.array([0.137, 0.151, 0.163])
    positions = np.outer(sides, np.linspace(-0.46, 0.54, round(sides.max() / step_m)))
    pathways, wanted = Pathways(shot, positions, b1=b1), bloch.wanted_pathway(shot)
    shots, total = [other for other in played.shots if other.role == "signal"], 0
    for start in product((PLUS, MINUS, Z), repeat=len(wanted) - 1):
        pathway = (*start, PLUS)
        if pathway == wanted:
            continue
        extra = np.array([pathways.area(pathway, other) for other in shots]) - pathways.area(pathway)
        sizes = np.ones(len(shots))
        for profile, along, areas in zip(pathways.profiles(pathway), positions, extra.T, strict=True):
            distinct, which = np.unique(areas.round(2), return_inverse=True)
            sizes *= np.abs(np.exp(2j * np.pi * np.outer(distinct, along)) @ profile)[which]
        total = total + sizes
    return float(np.max(total) / abs(pathways.profiles(wanted).sum(axis=1).prod()))


def prepared(
    shot: Shot, hz: ArrayLike, b1: ArrayLike, t1_s: ArrayLike, t2_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean Mz and |M+| of a 1 cm cube at the excitation, as shares of the Mz without suppression.

    Mz starts from nothing at the last pulse of the shot before, as in the steady state of a 90° sequence.
    """
    hz, b1, t1_s = np.broadcast_arrays(hz, b1, t1_s)
    state, areas = np.zeros((*hz.shape, 4, 1), complex), np.zeros((1, 3))  # a column for each pathway
    state[..., Z, 0], state[..., 3, 0] = -np.expm1(-shot.rested_s / t1_s), 1
    parts = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1]])[..., None]
    for n, pulse in enumerate(shot.pulses[: shot.excitation]):
        state = bloch.precession(shot.gaps_s[n], hz, t1_s, t2_s) @ pulse.transfer(hz, b1, t1_s, t2_s) @ state
        state = np.concatenate([part * state for part in parts], axis=-1)
        areas = np.vstack([areas + order * shot.areas[n] for order in bloch.ORDER])
    seconds = shot.rested_s + shot.pulses[shot.excitation].start_s - shot.pulses[0].start_s
    mean = state @ np.sinc(0.01 * areas).prod(axis=1) / -np.expm1(-seconds / t1_s)[..., None]
    return mean[..., Z].real, np.abs(mean[..., PLUS])


def water_left(shot: Shot, hz: ArrayLike, b1: ArrayLike, t1_s: ArrayLike) -> np.ndarray:
    return np.hypot(*prepared(shot, hz, b1, t1_s, WATER_T2_S))


def metabolite_left(shot: Shot, ppm: ArrayLike) -> np.ndarray:
    return prepared(shot, np.subtract(ppm, WATER_PPM) * MHZ["1H"], 1, METABOLITE_T1_S, METABOLITE_T2_S)[0]


CASES = {
    "fid, ¹H": ("fid", {"fov_mm": "200x200x15"}),
    "fid, ³¹P": ("fid", {"fov_mm": "240x240x30", "nucleus": "31P"}),
    "press": ("press", {"fov_mm": "160x160x15", "voi_mm": "80x70x15"}),
    "slaser": ("slaser", {"fov_mm": "160x160x15", "voi_mm": "80x70x15"}),
}
B1 = (0.8, 0.9, 1.0, 1.1, 1.2)


def displacement(played: Played, hz: float) -> dict[str, float]:
    """By axis, how far the profile moves at this offset, in thicknesses."""
    return {axis: float(abs(own.edges().mean())) for axis, own in profiles(played, hz).items()}


def profile_rows(name: str, played: Played) -> Iterator[list[str]]:
    moved = displacement(played, -MHZ[played.definitions["Nucleus"]])
    for axis, own in profiles(played).items():
        height = np.abs(own.signal).max()
        shares = (own.width, own.transition, own.efficiency / height, own.outside, moved[axis])
        yield [name, axis, *(f"{100 * share:.1f}" for share in shares), f"{own.twist_degrees:.1f}"]


def kept_off_resonance(played: Played, b1: float, points: int = 601) -> float:
    """All the signal 2.65 ppm below the transmitter, where NAA is, over that on resonance."""
    off, on = (
        np.prod([abs(own.signal.sum()) for own in profiles(played, hz, b1, points).values()])
        for hz in (-2.65 * MHZ[played.definitions["Nucleus"]], 0)
    )
    return float(off / on)


def voi_row(name: str, played: Played) -> list[str]:
    signals = [np.prod([own.efficiency for own in profiles(played, b1=b1).values()]) for b1 in B1]
    ideal = np.sin(np.radians(played.definitions["FlipAngle"]))
    others = [unwanted(played, b1) for b1 in (1, 0.8)]
    return [
        name,
        " / ".join(f"{100 * signal / ideal:.0f}" for signal in signals),
        " / ".join(f"{100 * kept_off_resonance(played, b1):.0f}" for b1 in (1, 0.8)),
        " / ".join(f"{100 * other:.2f}" for other in others),
        f"{1e6 * lateness_s(played):.0f}",
    ]


def water_rows(shot: Shot) -> Iterator[list[str]]:
    t1_s = np.array([0.8, 1.3, 2.0, 4.0])[:, None, None]
    for hz in (0, 5, 10, 15, 20):
        left = water_left(shot, np.array([[-hz], [hz]]), np.linspace(0.8, 1.2, 9), t1_s)
        worst = (left[:3, :, 4], left[:3, :, 2:7], left[:3], left[3])
        yield [f"±{hz} Hz", *(f"{100 * part.max():.1f}" for part in worst)]


def draw(files: dict[str, Played], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 5.4), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    shown = (("fid, ³¹P", "z"), ("press", "z"), ("press", "x"), ("slaser", "x"))
    for panel, (name, axis) in zip(panels, shown, strict=False):
        ppm_hz = MHZ[files[name].definitions["Nucleus"]]
        for label, hz, b1 in (
            ("nominal", 0, 1),
            ("B1 −20%", 0, 0.8),
            ("B1 +20%", 0, 1.2),
            ("−2.65 ppm", -2.65, 1),
        ):
            own = profiles(files[name], hz * ppm_hz, b1)[axis]
            panel.plot(own.position, np.abs(own.signal), "--" if hz else "-", label=label, linewidth=1.2)
        panel.axvspan(-0.5, 0.5, color="0.92")
        panel.set(title=f"{name}, along {axis}", xlabel="Position in thicknesses", ylabel="Signal / M0")
    panels[0].legend(frameon=False, fontsize=7, loc="upper left", handlelength=1.2)
    shot, hz, ppm = central(files["slaser"]), np.linspace(-40, 40, 81), np.linspace(2.8, 5.2, 121)
    for b1 in (1, 0.8, 1.2):
        panels[4].semilogy(hz, 100 * water_left(shot, hz, b1, 1.3))
    panels[4].set(title="Water left, T1 1.3 s", xlabel="Offset in Hz", ylabel="%", ylim=(0.05, 100))
    panels[5].plot(ppm, 100 * metabolite_left(shot, ppm))
    panels[5].set(title="Metabolites left", xlabel="ppm", ylabel="%", xlim=(5.2, 2.8))
    figure.savefig(path, dpi=90)


def main() -> None:
    files = {name: written(kind, matrix="16x16", **options) for name, (kind, options) in CASES.items()}
    print_table(
        "Profiles, in per cent",
        ["Sequence", "Axis", "FWHM", "Edge", "Filled", "Outside", "Moved per ppm", "Phase range, °"],
        (row for name, played in files.items() for row in profile_rows(name, played)),
    )
    print_table(
        "The whole volume, in per cent",
        [
            "Sequence",
            "Signal at B1 0.8 … 1.2",
            "At −2.65 ppm, B1 1 / 0.8",
            "Other pathways, B1 1 / 0.8",
            "Late, µs",
        ],
        (voi_row(name, played) for name, played in files.items()),
    )
    shot, water = central(files["slaser"]), central(files["slaser"], "water")
    columns = ["Offset", "Nominal B1", "B1 ±10%", "B1 ±20%", "CSF, B1 ±20%"]
    print_table("Water left by slaser, in per cent", columns, water_rows(shot))
    ppm = np.array([3.2, 3.55, 3.75, 3.9, 4.0, 4.1])
    lost = [f"{100 * (1 - left):.1f}" for left in metabolite_left(shot, ppm)]
    print_table("Metabolites lost by ppm, in per cent", list(map(str, ppm)), [lost])
    print(f"\nWater left in the reference: {water_left(water, 0, 1, 1.3):.1%}")
    draw(files, PICTURES / "pulses.png")


if __name__ == "__main__":
    main()
