"""What a replay sends, and when."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from time import monotonic
from uuid import uuid4

import numpy as np

from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Progress, Run
from gadgets.chain.side_files import Replacements, check_side_header, readouts_for
from protocols.client import Timed
from protocols.mrd.header import format_header
from protocols.mrd.image import Image
from protocols.mrd.wire import Id, encode
from readers.scans import blaming
from readers.source import Source
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import COUNTER, Readout
from recon_core.model.volume import Volume

TICK_S = 2.5e-3  # of time stamps, which start again at midnight
DAY_S = 86400
# What says how readouts are to be read. A stream has one header, so a water file must agree on these.
READING_FACTS = (
    Header.ring_interleaves, Header.ring_reference_points, Header.layout, Header.repeat_counters,
    Header.samples_per_echo, Header.spectral_points, Header.remove_oversampling,
    Header.converter_oversampling, Header.oversampling, Header.unknown_encoding,
)  # fmt: skip


class Stream:
    """A scan and its side scans, by role, as one stream. `run` gathers the warnings about them."""

    def __init__(self, path: Path, source: Source, sides: dict[str, Source], realtime: bool) -> None:
        self.path, self.source, self.sides, self.run = path, source, sides, Run(source.header)
        for role, side in sides.items():
            with blaming(side.files[0]):
                check_side(self.run, role, side.header)
        with blaming(path):
            if not source.header.frequency_hz:
                raise InputError("The transmitter frequency is not stated. Give it with --frequency-mhz.")
            self.header = announced_header(replace(source, header=self.run.header), sides)
            self.clock = scan_clock(source) if realtime else lambda _: 0.0
        self.last_sent = monotonic()

    def messages(
        self, config: str, parameters: str, images: Sequence[Image], progress: Progress
    ) -> Iterator[Timed]:
        yield 0.0, encode(Id.CONFIG_NAME, config)
        yield 0.0, encode(Id.HEADER, self.header)
        yield 0.0, encode(Id.TEXT, parameters)
        for image in images:
            yield 0.0, encode(Id.IMAGE, image)
        replaced = Replacements()
        for role, side in self.sides.items():
            with blaming(side.files[0]):
                for readout in replaced.supply(role, readouts_for(role, side.readouts)):
                    yield 0.0, encode(Id.ACQUISITION, readout)
        with blaming(self.path):
            for done, readout in enumerate(self.source.readouts(), start=1):
                if readout.role in replaced:
                    replaced.set_aside(self.run, readout)
                    continue
                yield self.clock(readout), encode(Id.ACQUISITION, readout)
                self.last_sent = monotonic()
                progress("Sending", done, self.source.count)


def label_images(inputs: Inputs) -> list[Image]:
    if inputs.tissues and inputs.tissues.data.ndim > 3:
        raise InputError("A stream cannot carry probabilities. Give --tissues as labels, or to `serve`.")
    roles = {"Mask": inputs.mask, "Tissues": inputs.tissues}
    return [mask_image(volume, role) for role, volume in roles.items() if volume]


def announced_header(source: Source, sides: Mapping[str, Source]) -> str:
    """The header with how much is to come, and with the limits by which other servers size their arrays.

    What the file itself lacks stays announced, so a scan that was cut short is not passed on as whole.
    """
    highest, roles, header = np.zeros(len(COUNTER), int), Counter[str](), source.header
    for readout in source.readouts():
        roles[readout.role] += 1
        if readout.role not in ("noise", "auxiliary"):
            highest = np.maximum(highest, readout.counters)
    lacking = max(header.announced_readouts - (roles.total() - roles["noise"]), 0)
    for role, side in sides.items():
        with blaming(side.files[0]):
            roles[role] = sum(1 for _ in readouts_for(role, side.readouts))
    header = header.having(
        announced_readouts=roles.total() - roles["noise"] + lacking,
        announced_repeats=header.announced_repeats or 1,  # or the limits would be taken for the protocol's
    )
    if "noise" in sides:  # Gadgetron would prefer the noise scan that the header names
        header = header.having(noise_id=None)
    if roles["noise"] and not header.measurement_id:
        # NoiseAdjustGadget stores its noise under device_patient_study_measurement, and fails without.
        header = header.having(measurement_id=f"mrsinode_replay_{uuid4().hex}_1")
    limits = "".join(
        f"<{name}><minimum>0</minimum><maximum>{highest[COUNTER[name]]}</maximum><center>0</center></{name}>"
        for name in ("average", "contrast", "phase", "repetition", "set", "segment")
    )
    return format_header(header).replace("</encodingLimits>", limits + "</encodingLimits>", 1)


def check_side(run: Run, role: str, side: Header) -> None:
    check_side_header(run, role, side)
    main, own = (
        {"matrix": header.matrix, "slices": header.slices}
        | {fact.key: header.parameters.get(fact.key) for fact in READING_FACTS}
        for header in (run.header, side)
    )
    if role == "water" and (name := next((name for name in main if main[name] != own[name]), None)):
        raise InputError(
            f"The --water scan's {name} is {own[name]} and the scan's {main[name]}, but a stream has only "
            "one header. Use `mrsinode recon` for this pair."
        )


def scan_clock(source: Source) -> Callable[[Readout], float]:
    """Call it with each readout in turn for its time in the scan, in seconds: by time stamps, else by TR.

    Noise takes no time, because it may come from a measurement long before.
    """
    stamps = (readout.time_stamp for readout in source.readouts() if readout.role != "noise")
    first = next(stamps, 0)
    stamped = any(stamp != first for stamp in stamps)
    tr_s = (source.header.repetition_time_ms or 0.0) / 1e3
    if not stamped and source.count > 1 and not 0 < tr_s < math.inf:
        raise InputError("The scan has neither time stamps nor a repetition time. Leave out --realtime.")
    now_s, latest, turns = 0.0, first, count()

    def clock(readout: Readout) -> float:
        nonlocal now_s, latest
        if readout.role == "noise":
            return now_s
        if not stamped:
            now_s = next(turns) * tr_s
        elif readout.time_stamp and (step_s := (readout.time_stamp - latest) * TICK_S % DAY_S) < DAY_S / 2:
            now_s, latest = now_s + step_s, readout.time_stamp
        return now_s

    return clock


def mask_image(mask: Volume, role: str = "Mask") -> Image:
    """A label volume as an MRD image, whose position is the centre of its box."""
    shape = np.array(mask.data.shape)
    steps = mask.affine[:3, :3].T
    spacing_mm = np.linalg.norm(steps, axis=1)
    centre_mm = mask.affine[:3, 3] + (shape - 1) / 2 @ steps
    meta = {"DataRole": [role]}
    if mask.label_names:
        meta["LabelNames"] = [json.dumps(mask.label_names)]
    if mask.automatic:
        meta["AutomaticLabels"] = [str(label) for label in mask.automatic]
    return Image(
        mask.data.T[None].astype("<u2" if mask.data.max() <= 0xFFFF else "<u4"),
        tuple(shape * spacing_mm),
        (*centre_mm, *(steps / spacing_mm[:, None]).ravel()),
        meta,
    )
