"""Fitting with a basis: its elements and their usual sums as rows."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from gadgets.chain.run import Run
from gadgets.quantify.fitter import Estimates
from gadgets.quantify.lcm.choice import Choice, choose
from gadgets.quantify.lcm.sequence import Warn
from gadgets.quantify.lcm.shapes import Shapes
from gadgets.quantify.quantities import Quantities, Ratio
from gadgets.quantify.settings import LCM, FitSettings
from recon_core.errors import InputError
from recon_core.lcm.fit import Fitted, Fitter
from recon_core.limits import require_memory
from recon_core.model.fitted import FitParts
from recon_core.model.spectra import Spectra

SUMS = {
    "tNAA": ("NAA", "NAAG"),
    "tCr": ("Cr", "PCr"),
    "tCho": ("GPC", "PCho", "Cho"),
    "Glx": ("Glu", "Gln"),
}
MODEL = "A shared line shape, phases and shift; each element's own shift and width; soft ratios"
BROAD = {"MM": "macromolecule", "Lip": "lipid"}  # each a row for all the elements of a kind
MAPPED = ("tNAA", "tCr", "tCho", "mI", "Glx", "Lac", "Lip")
BROADEST_PPM = 0.15  # the line width past which creatine and choline merge
STRAY_WATER, BROAD_LINES, AMBIGUOUS = "water among the metabolites", "lines too broad", "peaks ambiguous"
EXPLAINED = {
    STRAY_WATER: "have residual water below 4.35 ppm, which distorts the metabolites near it",
    BROAD_LINES: f"have lines wider than {BROADEST_PPM:g} ppm",
    AMBIGUOUS: "fit about as well with their peaks taken for other metabolites",
}


class BasisFitter:
    """An amplitude is the signal of one proton of each molecule, so that ratios are molar."""

    def __init__(self, settings: FitSettings, run: Run) -> None:
        if run.header.nucleus != "1H":
            raise InputError(f"{LCM} is for 1H, but the scan is {run.header.nucleus}. See `mrsinode prior`.")
        self.settings, self.run = settings, run
        run.used |= {"basis", "macromolecules"}
        first = self._choice({}, lambda _: None)  # so that what is refused is refused before the work
        elements = first.basis.elements
        single = [own.name for own in elements if own.kind == "metabolite"]
        self.sums = {
            total: tuple(n for n in parts if n in single)
            for total, parts in SUMS.items()
            if total not in single
        }
        self.sums = {total: parts for total, parts in self.sums.items() if parts}
        members = {name: [name] for name in single} | {
            total: list(parts) for total, parts in self.sums.items()
        }
        members |= {
            name: own for name, kind in BROAD.items() if (own := [e.name for e in elements if e.kind == kind])
        }
        self.names = tuple(members)
        self.weights = np.array(
            [[own.name in listed for own in elements] for listed in members.values()], float
        )
        self.protons = np.array([np.nan if name in BROAD else 1.0 for name in self.names])
        self.mapped: tuple[str, ...] | None = (*MAPPED, *(f"{name}/tCr" for name in MAPPED), "tCho/tNAA")
        # What is drawn: each element once, with the correction of creatine in that.
        self.drawn = [name for name in self.names if name not in self.sums]
        self.drawing = self.weights[[self.names.index(name) for name in self.drawn]]
        for place, element in enumerate(elements):
            self.drawing[self.drawn.index("Cr") if "Cr" in self.drawn else 0, place] += (
                element.kind == "correction"
            )
        self.description = {
            "method": "Linear combination of a basis, in the frequency domain",
            "range": f"{settings.low_ppm:g} to {settings.high_ppm:g} ppm",
            "model": MODEL,
            "baseline": "Penalised, with the stiffness that the data make likeliest",
            "metabolites": ", ".join(single),
            **first.description,
        }

    def _choice(self, step: dict, warn: Warn) -> Choice:
        echo_ms = self.settings.echo_time_ms
        return choose(
            self.settings,
            self.run,
            self.run.header.at(step).echo_time_ms if echo_ms is None else echo_ms,
            warn,
        )

    def estimate(self, spectra: Spectra, chosen: np.ndarray, noise_sd: np.ndarray | None) -> Estimates:
        """Frames of one echo time share a basis."""
        settings, total, steps = self.settings, int(chosen.sum()), spectra.frame_steps()
        fitters: dict[object, Fitter] = {}
        fitted: list[Fitted | None] = []
        shapes = Shapes(spectra, self.settings.water_shape, self.run.warn)
        for frame, step in enumerate(steps):
            if (key := step.get("EchoTime")) not in fitters:
                choice = self._choice(step, self.run.warn)
                fitters[key] = Fitter(
                    choice.basis,
                    spectra.points,
                    spectra.dwell_s,
                    spectra.frequency_hz,
                    spectra.centre_ppm,
                    starts_s=[spectra.start_s + own for own in choice.dead_times_s],
                    delay_known=settings.dead_time_ms is not None,
                    range_ppm=(settings.low_ppm, settings.high_ppm),
                )
                size = len(choice.basis.elements) * len(fitters[key].window.bins)
                require_memory(12 * size * chosen.size, "The fit", "Use a smaller matrix")
            done, own = len(fitted), chosen[frame]
            fitted += fitters[key].fit(
                spectra.fids[frame, own],
                None if noise_sd is None else noise_sd[done : done + own.sum()] * shapes.first_noise[own],
                None if spectra.compartments else list(_neighbours(own.reshape(spectra.grid.shape))),
                lambda count, _, done=done: self.run.progress("Fitting", done + count, total),  # type: ignore[misc]
                shapes.known(own, fitters[key].window.points),
            )
        self.description["model"] = MODEL + shapes.conclude(chosen, fitted)
        if len(fitters) > 1:
            self.description["basis"] += "; each frame at its own TE"
        return self._gathered(fitted, next(iter(fitters.values())), spectra, spectra.fids[chosen])

    def _gathered(
        self, fitted: list[Fitted | None], fitter: Fitter, spectra: Spectra, fids: np.ndarray
    ) -> Estimates:
        count, rows, bins = len(fitted), len(self.names), len(fitter.window.bins)

        def each(name: str, *shape: int, dtype: type = float) -> np.ndarray:
            values: np.ndarray = np.full((count, *shape), np.nan, dtype)
            for row, own in enumerate(fitted):
                if own:
                    values[row] = getattr(own, name)
            return values

        elements, hz_per_ppm = self.weights.shape[1], fitter.window.hz_per_ppm
        amplitude, components = (
            each("amplitude", elements),
            each("components", elements, bins, dtype=np.float32),
        )
        shares = self.weights * (amplitude[:, None] + 1e-30)
        shares /= shares.sum(axis=-1, keepdims=True)
        noise_sd, residual, width_hz = (
            each("noise_sd"),
            each("residual", bins, dtype=complex),
            each("linewidth_hz"),
        )
        heights = np.reshape([np.abs(self.weights @ own).max(axis=-1) for own in components], (count, rows))
        tallest = heights[:, np.isfinite(self.protons)].max(axis=-1)
        moved_hz = each("offset_hz")[:, None] + np.einsum(
            "nme,ne->nm", shares, each("own_shift_hz", elements)
        )
        with np.errstate(all="ignore"):
            relative = np.abs(residual).max(axis=-1) / tallest
        drawn = self.drawing.astype(np.float32) @ components
        return Estimates(
            amplitude=amplitude @ self.weights.T,
            covariance=self.weights @ each("covariance", elements, elements) @ self.weights.T,
            uncertainty=self.weights @ each("uncertainty", elements, elements) @ self.weights.T,
            shift_ppm=self.weights @ fitter.peaks_ppm / self.weights.sum(axis=1) + moved_hz / hz_per_ppm,
            linewidth_hz=(width_hz[:, None] + np.einsum("nme,ne->nm", shares, each("own_width_hz", elements)))
            * self.protons,
            snr=heights / noise_sd[:, None],
            dead_time_s=each("dead_time_s") - spectra.start_s,
            misfit=each("misfit"),
            residual=relative,
            converged=each("converged") == 1,
            phase=each("phase"),
            model=fids - each("residual_fid", spectra.points, dtype=np.complex64),
            overall_snr=tallest / noise_sd,
            overall_width_hz=width_hz,
            parts=FitParts(
                fitter.window.ppm,
                tuple(self.drawn),
                drawn,
                each("baseline", bins, dtype=np.float32),
                residual.real.astype(np.float32),
            ),
            doubts=[
                (each("stray_water") == 1, STRAY_WATER),
                (width_hz > BROADEST_PPM * hz_per_ppm, BROAD_LINES),
                (each("ambiguous") == 1, AMBIGUOUS),
            ],
        )

    def ratios(self, quantities: Quantities) -> list[Ratio]:
        rows = dict(zip(self.names, np.eye(len(self.names)), strict=True))
        pairs = [(name, "tCr") for name in self.names if name not in (*BROAD, "tCr", *SUMS["tCr"])]
        pairs.append(("tCho", "tNAA"))
        return [Ratio(f"{a}/{b}", rows[a], rows[b]) for a, b in pairs if a in rows and b in rows]

    def conclude(self, names: Sequence[str], flags: np.ndarray) -> None:
        for flag, explanation in EXPLAINED.items():
            if count := int((flags[..., 0] == flag).sum()):
                self.run.warn(f"{count} of {flags[..., 0].size} spectra {explanation}. They are flagged.")
        self.run.constants["fit_basis"] = self.description


def _neighbours(chosen: np.ndarray) -> Iterator[list[int]]:
    """For each chosen voxel of a grid, the places among the chosen of those that touch it."""
    places = np.pad(np.where(chosen, np.cumsum(chosen).reshape(chosen.shape) - 1, -1), 1, constant_values=-1)
    steps = np.array([step for step in product((0, 1, 2), repeat=3) if step != (1, 1, 1)])
    for voxel in np.argwhere(chosen):
        yield [int(place) for place in places[tuple((voxel + steps).T)] if place >= 0]
