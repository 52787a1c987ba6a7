"""A sequence as the header of its scan, and as what each readout of that scan is."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from protocols.pulseq.conventions import FORMAT_VERSION, SIGNS
from readers.pulseq import paths, shots, volume
from readers.pulseq.events import SequenceFile
from readers.pulseq.paths import NO_SWEEP, RESIDUE, Path
from readers.pulseq.shots import Shot, grouped, having
from readers.pulseq.timeline import Window
from readers.pulseq.timing import timed
from recon_core.errors import InputError
from recon_core.model.geometry import Grid, as_shape
from recon_core.model.header import Header, excited_volume_parameters

NOWHERE = Path((0.0, 0.0, 0.0), NO_SWEEP)
SHORTEST_SPECTRUM_S, FEWEST_TIMES = 0.1, 8  # a path that does not repeat, and has less of both, is an image's
SAME_PHASE_RAD, SAME_PLACE_MM = 0.01, 0.5
UNCONFIRMED_Z = (
    "The direction of Pulseq's z axis has not been confirmed on a real scan. Check it once on a phantom, "
    "and if it is mirrored, --set layout.flip=slice."
)
UNSUPPORTED_LABELS = {
    "NOROT": "ignore the protocol's orientation",
    "NOPOS": "ignore the protocol's position",
    "SMS": "excite several slices at once",
}


@dataclass(frozen=True, slots=True)
class Entry:
    """What one ADC event gave. `factor` takes out a phase that the receiver did not follow."""

    samples: int
    dwell_s: float
    role: str
    path: Path
    start_s: float  # of the first sample that is kept
    discard: tuple[int, int]
    counters: dict[str, int]
    factor: complex
    offset_mm: float


@dataclass(frozen=True)
class Plan:
    header: Header
    entries: list[Entry]


def plan_of(
    file: SequenceFile, windows: Sequence[Window], header: Header, placement: Sequence[float]
) -> Plan:
    """`header` and `placement` are the scanner's."""
    return _Planner(file, header, placement).plan(windows)


class _Planner:
    def __init__(self, file: SequenceFile, header: Header, placement: Sequence[float]) -> None:
        self.file, self.header, self.mhz = file, header, header.frequency_hz * 1e-6
        self.centre_mm, self.axes = np.array(placement[:3]), np.reshape(placement[3:], (3, 3))
        self.notes: list[str] = []
        self.note = self.notes.append
        version = file.numbers("MrsinodeFormat")
        self.ours = bool(len(version))
        if self.ours and version[0] > FORMAT_VERSION:
            raise InputError("The sequence is from a newer mrsinode. Upgrade to read it.")

    def plan(self, windows: Sequence[Window]) -> Plan:
        roles = self.file.definitions.get("Roles", "").split() * self.ours
        every = [Shot(window, NOWHERE, shots.labelled_role(window, roles)) for window in windows]
        if excited := [shot for shot in every if shot.role != "noise"]:
            self._describe(excited)
        if any(shot.role == "noise" and not shot.window.labels.get("NOISE") for shot in every):
            self.note("Some readouts follow no excitation, so they were taken as noise.")
        self._warn_of_unread(windows)
        factors = self._factors(excited)
        entries = [_entry(shot, factors.get(shot, 1)) for shot in every]
        if early := max(
            own.discard[0] - shot.path.discard[0] for own, shot in zip(entries, every, strict=True)
        ):
            self.note(
                f"The first {early} samples come before the echo's top, and are left out of the spectra."
            )
        return Plan(self.header.noting(*dict.fromkeys(self.notes)), entries)

    def _describe(self, excited: list[Shot]) -> None:
        stated_mm = volume.stated_fov_mm(self.file, self.note)
        fov_mm, encoded = self._place(excited, stated_mm)
        shots.sort_into_kinds(excited, self.mhz)
        if not self.ours:
            if self.header.nucleus == "1H":
                shots.find_water(excited, self.mhz, self.note)
            shots.find_reference(excited, self.note)
        by_echo = shots.has_an_adc_for_each_echo(excited)
        # A sequence of only water or only a reference is described by that.
        main = having("signal", excited) or having(excited[0].role, excited)
        self._number_slices(excited, main)
        for own in grouped(excited, lambda shot: shot.role).values():
            shots.count(own, not self.ours, self.note)
        others = [shot for shot in excited if shot.role != main[0].role]
        self.header = timed(self.header, self.file, main, others, self.note)
        self._size(main, stated_mm, fov_mm, encoded)
        self._classify(main, by_echo)
        self._tune(excited, main[0])

    def _place(self, excited: list[Shot], stated_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each shot its path. Returns the FOV that k counts in, and which axes are encoded."""
        windows, protocol_mm = [shot.window for shot in excited], np.array(self.header.fov_mm)
        fov_mm = stated_mm
        if not fov_mm.all():
            for other in (volume.stepped_fov_mm(windows), protocol_mm, volume.NOMINAL_FOV_MM):
                fov_mm = np.where(fov_mm > 0, fov_mm, other)
        signs = np.array(SIGNS, float)
        if np.linalg.det(self.axes) < -0.5:  # converters pass on the read gradient's own direction
            signs[0] *= -1
        found = paths.paths_of(windows, signs * fov_mm / 1e3)
        matrix = self.file.numbers("Matrix")
        encoded = paths.encoded_axes(found) | (matrix > 1 if self.ours and len(matrix) == 3 else False)
        if (left := np.abs(paths.extent(found)).max(axis=0) * ~encoded).max() > RESIDUE:
            self.note(
                f"The gradients leave {left.max():.3g} cycles along {'xyz'[left.argmax()]}, which they do "
                "not encode. The signal may be dephased, or a pulse was misread."
            )
        for shot, path in zip(excited, found, strict=True):
            shot.path = path
        for own in grouped(excited, lambda shot: shot.role).values():
            for shot, path in zip(own, paths.on_lattice([shot.path for shot in own], encoded), strict=True):
                shot.path = path
        self._compare_fov(stated_mm, fov_mm, encoded)
        return fov_mm, encoded

    def _compare_fov(self, stated_mm: np.ndarray, fov_mm: np.ndarray, encoded: np.ndarray) -> None:
        protocol_mm = np.array(self.header.fov_mm)
        ours, theirs = (" × ".join(f"{size:g}" for size in own[encoded]) for own in (fov_mm, protocol_mm))
        if not stated_mm[encoded].all():
            self.note(f"The sequence does not define its FOV, so its k is counted in one of {ours} mm.")
        elif protocol_mm.all() and np.abs(protocol_mm - fov_mm)[encoded].max(initial=0) > 1:
            self.note(
                f"The sequence's FOV is {ours} mm and the protocol's {theirs} mm. The sequence's was used, "
                "which is right unless the scanner was told to scale the gradients."
            )

    def _number_slices(self, excited: list[Shot], main: list[Shot]) -> None:
        offsets = sorted({shot.offset_mm for shot in excited})
        if len(offsets) > 1:
            numbers = {offset: number for number, offset in enumerate(offsets)}
            for shot in excited:
                shot.counters["slice"] = numbers[shot.offset_mm]
            self.note(
                f"The {len(offsets)} slices were placed by their pulses' frequencies. Their order along the "
                "slice axis has not been confirmed on a real scan."
            )
        else:
            for shot in excited:
                shot.offset_mm = 0.0
        self.header = replace(self.header, slices=len(offsets))
        pulses = main[0].pathway.pulses[len(offsets) > 1 :]
        if (moved := max((abs(shots.offset_mm(own, self.mhz)) for own in pulses), default=0)) > SAME_PLACE_MM:
            self.note(
                f"The pulses' frequency offsets move what they select by up to {moved:.1f} mm for a line at "
                "the transmitter. The result has the protocol's position, without that."
            )

    def _size(self, main: list[Shot], stated_mm: np.ndarray, fov_mm: np.ndarray, encoded: np.ndarray) -> None:
        matrix, voi_mm = self.file.numbers("Matrix"), self.file.numbers("VOI") * 1e3
        if not (self.ours and len(matrix) == len(voi_mm) == 3):
            matrix = paths.matrix_for([shot.path for shot in main], encoded)
            selected_mm = volume.selected_mm(main[0].pathway)
            fov_mm = volume.sizes_mm(np.where(encoded, fov_mm, stated_mm), selected_mm, encoded, self.note)
            if encoded.any():  # the protocol's stands for a size that nothing limits
                fov_mm = np.where(fov_mm > 0, fov_mm, self.header.fov_mm)
            voi_mm = np.where(encoded, selected_mm, fov_mm) * selected_mm.all()
        x, y, z = fov_mm.tolist()
        header = replace(self.header, matrix=as_shape(np.minimum(matrix, 0xFFFF)), fov_mm=(x, y, z))
        if voi_mm.all() and self.axes.any() and header.slices == 1:
            box = Grid((1, 1, 1), voi_mm.round(6), self.centre_mm, self.axes)
            header = replace(header, parameters=header.parameters | excited_volume_parameters(box))
        self.header = header
        if encoded[2]:
            self.note(UNCONFIRMED_Z)
        maker = header.exam.manufacturer.lower()
        if encoded.any() and maker and "siemens" not in maker:
            self.note("The directions of Pulseq's axes are known only for Siemens. Check them on a phantom.")

    def _classify(self, main: list[Shot], by_echo: bool) -> None:
        sweeps = {shot.path.sweep for shot in main}
        periods = {len(sweep.k) if by_echo else sweep.period for sweep in sweeps}
        if all(periods):
            period = int(np.lcm.reduce(list(periods)))
            self.header = self.header.having(samples_per_echo=period)
        if by_echo or any(sweep.period or sweep.blipped or not sweep.moves for sweep in sweeps):
            return
        times = max(len({shot.encode for shot in own}) for own in grouped(main, lambda s: s.path).values())
        if times < FEWEST_TIMES and max(shot.window.adc.end_s - shot.window.adc.delay_s for shot in main) < (
            SHORTEST_SPECTRUM_S
        ):
            self.header = self.header.having(scan_kind="imaging")

    def _tune(self, excited: list[Shot], first: Shot) -> None:
        """A receiver that is set off the transmitter moves the spectrum."""
        offsets_hz = {round(shot.window.adc.offsets.frequency_hz(self.mhz), 2) for shot in excited}
        if not any(offsets_hz):
            return
        if len(offsets_hz) > 1 or first.path.sweep.glides.any() or not self.mhz:
            self.header = self.header.having(
                lacking="The sequence's receiver frequency varies, or is offset while k moves. That shifts "
                "spectra or the FOV in a way that is not read."
            )
            return
        (hz,) = offsets_hz
        self.header = self.header.having(stated_centre_ppm=self.header.centre_ppm + hz / self.mhz)
        self.note(
            f"The receiver is {hz:g} Hz off the transmitter, so the spectrum's centre was put at "
            f"{self.header.centre_ppm:.3f} ppm. That sign has not been confirmed on a real scan."
        )

    def _factors(self, excited: list[Shot]) -> dict[Shot, complex]:
        """The scanner takes out the ADC's phase. What is left must be the same in all shots of one kind."""
        factors = {}
        for own in grouped(excited, lambda shot: (shot.role, shot.kind, shot.offset_mm)).values():
            phases = [s.pathway.phase_rad(self.mhz) - s.window.adc.offsets.phase_rad(self.mhz) for s in own]
            for shot, phase in zip(own, phases, strict=True):
                if abs((factor := cmath.exp(-1j * (phase - phases[0]))) - 1) > SAME_PHASE_RAD:
                    factors[shot] = factor
        if factors:
            self.note("The receiver's phase does not follow the pulses', so the difference was taken out.")
        return factors

    def _warn_of_unread(self, windows: Sequence[Window]) -> None:
        extras = self.file.extras.values()
        for label, effect in UNSUPPORTED_LABELS.items():
            if any(own.sets.get(label) for own in extras):
                self.note(f"Some blocks {effect} ({label}). The result does not allow for that.")
        if any(own.adjustable for own in extras):
            self.note("The sequence has delays that the operator can change. The file's own were used.")
        if any(window.adc.modulated for window in windows):
            self.note("The sequence modulates the receiver's phase. The scanner is taken to have done that.")
        for name in self.file.unknown_extensions:
            self.note(f"The sequence's extension {name} is not known, and was passed over.")


def _entry(shot: Shot, factor: complex) -> Entry:
    """A still readout begins at its echo's top, as a product sequence's does."""
    adc, (first, last), start_s = shot.window.adc, shot.path.discard, shot.window.start_s
    if (
        not shot.path.sweep.moves
        and 0 < (early := round(-start_s / adc.dwell_s - 1e-6)) < adc.samples - last - 1
    ):
        first = max(first, early)
    start_s += first * adc.dwell_s
    return Entry(
        adc.samples,
        adc.dwell_s,
        shot.role,
        shot.path,
        start_s,
        (first, last),
        shot.counters,
        factor,
        shot.offset_mm,
    )
