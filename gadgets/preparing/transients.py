"""Optional alignment of a single voxel's transients, and dropping of outliers, before they are averaged."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from gadgets.chain.gadget import Gadget, GadgetSettings
from gadgets.chain.run import Finding, Run
from gadgets.preparing.collect import Collect
from recon_core.errors import InputError
from recon_core.limits import require_memory
from recon_core.model.loops import DYNAMIC, STANDARD_KEYS, Loop
from recon_core.model.readout import Readout
from recon_core.model.spectra import Spectra
from recon_core.parallel import serial_blas
from recon_core.spectral.transients import (
    FEWEST_JUDGED,
    Drift,
    View,
    combined,
    in_register,
    is_unsuppressed,
    outliers,
    register,
)

ALIGNED_PPM, WITH_WATER_PPM, JUDGED_PPM, WATER_PPM = (1.6, 4.0), (1.6, 6.0), (0.5, 4.0), 4.65  # for 1H
DYNAMICS = "repetition"  # the counter of a file's rows or DIM_DYN
MOST_STEPS = 4  # of an editing scheme
FEWEST_BINS = 8
NOT_DONE = "The transients were left as they are:"


@dataclass(eq=False)
class Series:
    """The transients that make one spectrum."""

    name: str
    times: np.ndarray
    fids: np.ndarray
    kept: np.ndarray
    scores: np.ndarray | None = None
    drift: Drift | None = None

    def factors(self) -> np.ndarray:
        return (self.drift.correction(self.times) if self.drift else np.ones((len(self.fids), 1))).astype(
            np.complex64
        )


@dataclass(frozen=True, eq=False)
class Treated(Finding):
    section = "transients"
    series: list[Series]


class Transients(Gadget):
    """It holds a single voxel's signal back until the stream ends. References pass as they are."""

    name = "transients"

    class Settings(GadgetSettings):
        align: bool = False
        reject: bool = False
        low_ppm: float | None = None
        high_ppm: float | None = None
        max_shift_hz: float = Field(30.0, ge=1, le=1000)
        outlier_sd: float = Field(4.0, ge=1)

    def __init__(self, settings: Settings, run: Run) -> None:
        super().__init__(settings, run)
        self.wanted = settings.align or settings.reject
        self.held: list[Readout] = []
        if not settings.model_fields_set & {"align", "reject"}:
            run.warn(f"{NOT_DONE} set transients.align or transients.reject.")

    def on_readout(self, readout: Readout) -> Iterable[Readout]:
        if not self.wanted or readout.role != "signal":
            return (readout,)
        if self.run.header.matrix != (1, 1, 1) or readout.k is None or readout.k.any():
            self.run.warn(f"{NOT_DONE} only those of a single voxel can be compared, and this is a grid.")
            return (readout,)
        self.held.append(readout)
        size = readout.data.nbytes
        if len(self.held) % 32 == 0:
            require_memory(2 * size * len(self.held), "Holding the transients", "Leave out their settings")
        return ()

    def finish(self) -> Iterable[Readout]:
        held, self.held = self.held, []
        if len({(own.shape, round(own.dwell_s * 1e8), own.start_s) for own in held}) > 1:
            self.run.warn(f"{NOT_DONE} they differ in their samples or timing.")
            return held
        if not held or not all(np.isfinite(own.data).all() for own in held):
            return held  # for `collect` to refuse
        merged = self.run.settings_of(Collect.Settings).average
        groups = _grouped(held, merged)
        if len(groups) == len(held) and _only_repeats(self.run.header.loops.get(DYNAMICS, Loop())):
            for readout in held:
                readout.frame = tuple(loop for loop in readout.frame if loop[0] != DYNAMICS)
            if len(groups := _grouped(held, merged)) < len(held):
                self.run.constants["transients_loop"] = DYNAMICS
        whitener = None if self.run.whitened else self.run.whitener
        times = held[0].start_s + np.arange(held[0].shape[1]) * held[0].dwell_s
        with serial_blas():
            fids = combined([own.data for own in held], whitener.matrix if whitener else None)
            series = [Series(name, times, fids[own], np.ones(len(own), bool)) for name, own in groups.items()]
            rows = list(groups.values())
            interleaved = max(own[0] for own in rows) < min(own[-1] for own in rows)
            self.run.steps += self._treat(series, interleaved)
        dropped = set()
        for own, members in zip(series, rows, strict=True):
            for n, factor, kept in zip(members, own.factors(), own.kept, strict=True):
                held[n].data = held[n].data * factor
                if not kept:
                    dropped.add(n)
        return [readout for n, readout in enumerate(held) if n not in dropped]

    def on_spectra(self, spectra: Spectra) -> Spectra:
        """For `mrsinode fit` on a result that kept its transients apart."""
        if not self.wanted:
            return spectra
        axis = next((n for n, own in enumerate(spectra.dimensions) if own.name == DYNAMICS), None)
        if spectra.fids.shape[1] > 1 or axis is None or not _only_repeats(spectra.dimensions[axis].loop):
            self.run.warn(f"{NOT_DONE} these spectra are not a single voxel's separate transients.")
            return spectra
        sizes = [len(own.values) for own in spectra.dimensions]
        rows = np.moveaxis(spectra.data.reshape(*sizes, -1), axis, -2).reshape(
            -1, sizes[axis], spectra.points
        )
        others = spectra.dimensions[:axis] + spectra.dimensions[axis + 1 :]
        series = [
            Series(name, spectra.times, combined(list(own[:, None])), np.ones(len(own), bool))
            for name, own in zip(replace(spectra, dimensions=others).frame_names(), rows, strict=True)
        ]
        steps = self._treat(series, interleaved=axis < len(others))
        means = [(row * own.factors())[own.kept].mean(axis=0) for row, own in zip(rows, series, strict=True)]
        count = int(series[0].kept.sum())
        return replace(
            spectra,
            data=np.reshape(means, (-1, *spectra.data.shape[1:])),
            dimensions=others,
            averages=spectra.averages * count,
            noise_sd=None if spectra.noise_sd is None else spectra.noise_sd / np.sqrt(count),
            fit_noise_sd=None if spectra.fit_noise_sd is None else spectra.fit_noise_sd / np.sqrt(count),
            steps=(*spectra.steps, *steps, "Signal averaging"),
        )

    def _treat(self, series: list[Series], interleaved: bool) -> tuple[str, ...]:
        """Fill in each one's drift and what it keeps. Returns the steps that were done."""
        settings, several = self.settings, [own for own in series if len(own.fids) > 1]
        if not several:
            self.run.warn(
                f"{NOT_DONE} each spectrum has only one. If a loop counts them, name it in collect.average."
            )
            return ()
        cycled = interleaved and 1 < len(series) <= MOST_STEPS and len({len(own.fids) for own in series}) == 1
        if settings.align:
            self._align(several)
        if settings.reject:
            self._reject(several, cycled)
        if settings.align:
            self._align([own for own in several if not own.kept.all()])
        if cycled and len(drifts := [own.drift for own in series if own.drift]) == len(series):
            means = np.array([(own.fids * own.factors())[own.kept].mean(axis=0) for own in series])
            drifts = in_register(means, drifts, self._aligning_view(series[0]), settings.max_shift_hz)
            for own, drift in zip(series, drifts, strict=True):
                own.drift = drift
        return self._record(several)

    def _align(self, series: list[Series]) -> None:
        for own in series:
            own.drift = register(own.fids, self._aligning_view(own), self.settings.max_shift_hz, own.kept)

    def _reject(self, series: list[Series], cycled: bool) -> None:
        for own in series:
            if len(own.fids) < FEWEST_JUDGED:
                self.run.warn(f"No transient was dropped from spectra with fewer than {FEWEST_JUDGED}.")
                continue
            view = self._view(own.times, JUDGED_PPM)
            spoilt, own.scores = outliers(own.fids * own.factors(), view, self.settings.outlier_sd)
            own.kept = ~spoilt
        if cycled and (kept := np.all([own.kept for own in series], axis=0)).sum() > 1:
            for own in series:  # so that edit steps stay balanced
                own.kept = kept

    def _aligning_view(self, series: Series) -> View:
        usual, wide = (self._view(series.times, band) for band in (ALIGNED_PPM, WITH_WATER_PPM))
        return wide if is_unsuppressed(series.fids, usual, wide) else usual

    def _view(self, times: np.ndarray, usual_ppm: tuple[float, float]) -> View:
        header, settings = self.run.header, self.settings
        is_proton = header.nucleus == "1H"
        low, high = usual_ppm if is_proton else (-np.inf, np.inf)
        low = low if settings.low_ppm is None else settings.low_ppm
        high = high if settings.high_ppm is None else settings.high_ppm
        view = View(
            times, (header.to_hz(low), header.to_hz(high)), header.to_hz(WATER_PPM) if is_proton else None
        )
        if len(view.bins) < FEWEST_BINS:
            raise InputError(
                f"The spectrum has under {FEWEST_BINS} points from {low:g} to {high:g} ppm, so its "
                "transients cannot be compared. Change transients.low_ppm and transients.high_ppm."
            )
        return view

    def _record(self, series: list[Series]) -> tuple[str, ...]:
        run, total = self.run, sum(len(own.fids) for own in series)
        dropped = sum(int((~own.kept).sum()) for own in series)
        drifts = [(own.drift, own.kept) for own in series if own.drift]
        run.quality |= {"transients": total, "transients_dropped": dropped}
        if self.settings.align and len(drifts) < len(series):
            run.warn(
                f"The transients of {len(series) - len(drifts)} of {len(series)} spectra are too weak to "
                "align. If they have steady water, take it in with transients.high_ppm."
            )
        if drifts:
            hz = np.concatenate([drift.hz[kept] for drift, kept in drifts])
            radians = np.concatenate([drift.radians[kept] for drift, kept in drifts])
            run.quality["transient_offset_hz"] = _spread(hz)
            run.quality["transient_phase_deg"] = _spread(np.degrees(radians))
            if (pooled := max(drift.pooled for drift, _ in drifts)) > 1:
                run.warn(
                    f"The transients are weak, so only their drift over {pooled} at a time was corrected."
                )
            if any(drift.opposed for drift, _ in drifts):
                run.warn(
                    "The transients' phases cancel, as in a phase cycle that the receiver did not follow. "
                    "All were turned to that of the first."
                )
        if dropped > total / 4:
            run.warn(f"{dropped} of {total} transients were dropped. Look at the rest with care.")
        if len(counts := {int(own.kept.sum()) for own in series}) > 1 and dropped:
            run.warn(
                f"The frames keep {min(counts)} to {max(counts)} transients. The stated averages and noise "
                "are those of the first."
            )
        if drifts or any(own.scores is not None for own in series):
            run.findings.append(Treated(series))
        steps = ["Frequency and phase correction of transients"] * bool(drifts)
        return (*steps, *[f"Outlier removal: {dropped} of {total} transients"] * bool(dropped))


def _grouped(readouts: list[Readout], merged: Iterable[str]) -> dict[str, list[int]]:
    """The numbers of the readouts that `collect` will average, by the name of their frame."""
    groups: dict[str, list[int]] = {}
    for n, readout in enumerate(readouts):
        loops: Mapping[str, int] = {"slice": readout.slice, **dict(readout.frame)}
        name = ", ".join(f"{loop} {count}" for loop, count in loops.items() if count and loop not in merged)
        groups.setdefault(name, []).append(n)
    return groups


def _only_repeats(loop: Loop) -> bool:
    stepped = any(len(set(loop.steps.get(key, ()))) > 1 for key in STANDARD_KEYS)
    return loop.tag in ("", DYNAMIC) and not stepped


def _spread(values: np.ndarray) -> dict[str, float]:
    return {"min": float(values.min()), "max": float(values.max()), "sd": float(values.std())}
