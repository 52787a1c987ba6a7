"""The basis for one echo time of a scan, and what is assumed of it."""

from dataclasses import dataclass

from gadgets.chain.run import Run
from gadgets.quantify.lcm.sequence import (
    TITLES,
    Warn,
    as_played,
    named,
    sequence_kind,
    stated_kind,
    timed,
    warn_if_edited,
)
from gadgets.quantify.settings import FitSettings
from readers.lcmodel import BasisFile
from recon_core.errors import InputError
from recon_core.lcm.basis import Basis, simulated_basis
from recon_core.lcm.broad import completed
from recon_core.lcm.density import Sequence

OTHER_FIELD, WRONG_FIELD = 0.01, 0.1  # relative differences that are warned of, and refused
OTHER_ECHO_MS = 1.0


@dataclass(frozen=True, eq=False)
class Choice:
    basis: Basis
    dead_times_s: tuple[float, ...]  # those that the first sample may have, besides the spectra's own start
    description: dict[str, str]


def choose(settings: FitSettings, run: Run, echo_ms: float | None, warn: Warn) -> Choice:
    header, file, dead_times_s = run.header, run.inputs.basis, [0.0]
    if file:
        _check_file(file, run, settings, echo_ms, warn)
        basis, words = file.basis, "From the --basis file"
    else:
        warn_if_edited(header, warn)
        sequence, words = as_played(settings, header, echo_ms) or timed(
            sequence_kind(settings, header, echo_ms, warn), settings, echo_ms, header.mixing_time_ms
        )
        basis = simulated_basis(sequence, header.frequency_hz * 1e-6)
        words = (
            f"Simulated by density matrix with ideal pulses: {words}, {header.frequency_hz * 1e-6:.1f} MHz"
        )
        # A FID's TE is its dead time, unless the scanner has continued the signal back to the pulse.
        # A Pulseq scan's is in its sample times already.
        if sequence == Sequence("fid") and echo_ms and not header.localisation:
            dead_times_s.append(echo_ms / 1e3)
    if settings.dead_time_ms is not None:
        dead_times_s = [settings.dead_time_ms / 1e3]
    basis, macromolecules = _with_macromolecules(basis, settings, run, echo_ms, warn)
    return Choice(basis, tuple(dead_times_s), {"basis": words, "macromolecules": macromolecules})


def _with_macromolecules(
    basis: Basis, settings: FitSettings, run: Run, echo_ms: float | None, warn: Warn
) -> tuple[Basis, str]:
    bare = basis.without("macromolecule")
    if settings.macromolecules == "none":
        return completed(bare).without("macromolecule"), "None"
    if (measured := run.inputs.macromolecules) and settings.macromolecules == "basis":
        _check_field("--macromolecules spectrum", measured.frequency_mhz, run, warn)
        _check_echo("--macromolecules spectrum", measured.echo_time_ms, echo_ms, warn)
        return completed(bare.having(measured.element)), "Measured, from the --macromolecules file"
    if settings.macromolecules == "basis" and len(bare.elements) < len(basis.elements):
        return completed(basis), "From the --basis file"
    return completed(bare), "Generic: a sum of broad lines with soft ratios"


def _check_file(file: BasisFile, run: Run, settings: FitSettings, echo_ms: float | None, warn: Warn) -> None:
    _check_field("--basis", file.frequency_mhz, run, warn)
    _check_echo("--basis", file.echo_time_ms, echo_ms, warn)
    theirs, ours = named(file.sequence), settings.sequence or stated_kind(run.header)
    if theirs and ours and theirs != ours:
        warn(
            f"The --basis is for {TITLES[theirs]} and the scan is {TITLES[ours]}, so multiplets will be off."
        )


def _check_field(what: str, frequency_mhz: float, run: Run, warn: Warn) -> None:
    ours = run.header.frequency_hz * 1e-6
    said = f"The {what} is for {frequency_mhz:.1f} MHz and the scan at {ours:.1f} MHz"
    if abs(frequency_mhz / ours - 1) > WRONG_FIELD:
        raise InputError(f"{said}. Give one for this field, or leave it out.")
    if abs(frequency_mhz / ours - 1) > OTHER_FIELD:
        warn(f"{said}. Its shifts were scaled, but its couplings are off by as much.")


def _check_echo(what: str, theirs_ms: float | None, ours_ms: float | None, warn: Warn) -> None:
    if theirs_ms is None or ours_ms is None:
        warn(f"The {what} and the scan do not both state their TE. Check that it is the same.")
    elif abs(theirs_ms - ours_ms) > OTHER_ECHO_MS:
        warn(f"The {what} is for TE {theirs_ms:g} ms and the scan has {ours_ms:g} ms, so levels will be off.")
