"""The order of the shots: noise, the water reference, RAPID-SI's reference and the signal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from protocols.pulseq.blocks import Block, duration_us, wait
from protocols.pulseq.conventions import MAX_BLOCKS, ROLES
from protocols.pulseq.design import PHASE, Design, Encodes
from protocols.pulseq.kernel import Kernel, chosen_us
from recon_core.errors import InputError

T1_S = {"1H": 1.4, "2H": 0.3, "13C": 2.0, "17O": 0.007, "23NA": 0.05, "31P": 4.0}  # typical, for defaults
OTHER_T1_S = 2.0
UNSTEADY, DUMMIES = 0.02, (2, 200)  # what default dummy shots leave of the transient, and how many they are
RF_SPOILED_BELOW_US, RF_SPOILING_DEG = 500_000, 117
RAPID_WATER_TR_US = 600_000
NOISE_GAP_US = 5000  # for the receiver to pass a readout on
MAX_HOURS = 24


@dataclass(frozen=True, eq=False)
class Shot:
    """`phase_deg` is that of the excitation and the receiver. A dummy shot has no labels and no readout."""

    blocks: list[Block]
    phase_deg: int = 0
    labels: dict[str, int] | None = None


@dataclass(frozen=True, eq=False)
class Part:
    role: str
    encodes: Encodes
    tr_us: int
    dummies: int

    @property
    def duration_us(self) -> int:
        return (self.dummies + self.encodes.readouts) * self.tr_us


class Schedule:
    def __init__(self, design: Design) -> None:
        self.design, self.kernel = design, Kernel(design)
        kernel = self.kernel
        self.trigger, self.trigger_delay_us = self._trigger()
        body_us = duration_us([*kernel.localised(np.zeros(3)), kernel.readout, *kernel.spoiled(np.zeros(3))])
        self.least_tr_us = duration_us(self.trigger) + kernel.suppression_us + body_us
        self.tr_us = self._tr_us(design.tr_ms, round(design.usual_tr_ms * 1e3), "--tr-ms")
        usual_us = min(self.tr_us, RAPID_WATER_TR_US) if design.partitions > 1 else self.tr_us
        self.water_tr_us = self._tr_us(design.water_tr_ms, usual_us, "--water-tr-ms")
        self.suppression = kernel.suppression(self.tr_us - kernel.suppression_us)
        self.unsuppressed = [replace(block, pulse=None) for block in self.suppression]
        self.noise = [kernel.readout, *wait(design.limits.up(NOISE_GAP_US))]
        self.parts = list(self._parts())
        self._require_playable()

    def _require_playable(self) -> None:
        shots = sum(part.dummies + part.encodes.readouts for part in self.parts)
        # Another part's TR may add a wait.
        per_shot = len(self.blocks(self.parts[-1], self.design.signal.k[0])) + 1
        if (blocks := shots * per_shot + self.design.noise * len(self.noise)) > MAX_BLOCKS:
            raise InputError(
                f"The file would have about {blocks} blocks, and the limit is {MAX_BLOCKS}. "
                "Ask for fewer encodes or averages, or give --water-central."
            )
        if self.duration_s > MAX_HOURS * 3600:
            raise InputError(
                f"The scan would take {self.duration_s / 3600:.0f} hours, and the limit is {MAX_HOURS}. "
                "Ask for fewer encodes or averages, or a shorter TR."
            )

    def _trigger(self) -> tuple[list[Block], int | None]:
        """Its blocks, and the time from the trigger to the excitation's centre."""
        if not self.design.triggered:
            return [], None
        raster = self.design.limits.raster_us
        least = 2 * raster + self.kernel.suppression_us + self.kernel.excitation.centre_us
        delay = chosen_us(self.design.trigger_delay_ms, 0, least, raster, "--trigger-delay-ms", "")
        return [Block(2 * raster, trigger=True), *wait(delay - least)], delay

    def _tr_us(self, asked_ms: float | None, usual_us: int, flag: str) -> int:
        step = self.design.limits.raster_us
        return chosen_us(asked_ms, usual_us, self.least_tr_us, step, flag, ", or fewer --samples")

    def _dummies(self, tr_us: int) -> int:
        if self.design.dummies is not None:
            return self.design.dummies
        t1_s = T1_S.get(self.design.limits.nucleus, OTHER_T1_S)
        kept = math.cos(math.radians(self.design.flip_deg)) * math.exp(-tr_us * 1e-6 / t1_s)
        return int(np.clip(math.ceil(math.log(UNSTEADY) / math.log(max(kept, 1e-9))), *DUMMIES))

    def _parts(self) -> Iterator[Part]:
        design, dummies = self.design, self._dummies(self.tr_us)
        if design.water:
            yield Part("water", design.water, self.water_tr_us, self._dummies(self.water_tr_us))
        if design.references:
            yield Part(
                "reference", Encodes(np.zeros((1, 3)), np.array([design.references])), self.tr_us, dummies
            )
        yield Part("signal", design.signal, self.tr_us, 0 if design.references else dummies)

    @property
    def noise_us(self) -> int:
        return self.design.noise * duration_us(self.noise)

    @property
    def duration_s(self) -> float:
        """Without the waits for triggers."""
        return (self.noise_us + sum(part.duration_us for part in self.parts)) * 1e-6

    @property
    def rf_spoiled(self) -> bool:
        return self.design.kind == "fid" and self.tr_us < RF_SPOILED_BELOW_US

    def blocks(self, part: Part, k: np.ndarray) -> list[Block]:
        """One TR. The water reference keeps the suppression's gradients, and so its eddy currents."""
        kernel, steps = self.kernel, self.design.blips(k) if part.role == "signal" else ()
        return [
            *self.trigger,
            *(self.unsuppressed if part.role == "water" else self.suppression),
            *kernel.localised(k),
            kernel.blipped(steps),
            *kernel.spoiled(k + sum(steps) * PHASE),
            *wait(part.tr_us - self.least_tr_us),
        ]

    def shots(self) -> Iterator[Shot]:
        for n in range(self.design.noise):
            yield Shot(self.noise, labels={"NOISE": 1, "SET": 0, "LIN": 0, "AVG": n})
        count = 0
        for part in self.parts:
            for row, (k, repeats) in enumerate(zip(part.encodes.k, part.encodes.repeats, strict=True)):
                blocks = self.blocks(part, k)
                for repeat in range(0 if row else -part.dummies, repeats):
                    count += 1
                    # Otherwise repeats alternate in sign, which cancels what the excitation did not make.
                    phase = RF_SPOILING_DEG * count * (count - 1) // 2 if self.rf_spoiled else 180 * repeat
                    labels = {"NOISE": 0, "SET": ROLES.index(part.role), "LIN": row, "AVG": repeat}
                    yield Shot(blocks, phase % 360, labels if repeat >= 0 else None)
