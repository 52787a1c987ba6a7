"""What a replay sends besides readouts, and when it sends each of those."""

import json
import math
from collections.abc import Callable
from itertools import count

import numpy as np

from gadgets.chain.run import Run
from gadgets.chain.side_files import check_side_header
from protocols.mrd.header import format_header
from protocols.mrd.image import Image
from readers.source import Source
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import COUNTER, Readout
from recon_core.model.volume import Volume

TICK_S = 2.5e-3  # of time stamps, which start again at midnight
DAY_S = 86400
# What says how readouts are to be read. A stream has one header, so a water file must agree on these.
READING_PARAMETERS = (
    "RingInterleaves",
    "RingReferencePoints",
    "Layout",
    "RepeatCounters",
    "SamplesPerEcho",
    "SpecVectorSize",
    "SpecRemoveOversampling",
    "ReadoutOS",
    "ReadoutOSFactor",
    "UnknownEncoding",
)


def announced_header(source: Source) -> str:
    """The header with the limits of the loop counters, by which other servers size their arrays."""
    highest = np.zeros(len(COUNTER), int)
    for readout in source.readouts():
        if readout.role not in ("noise", "auxiliary"):
            highest = np.maximum(highest, readout.counters)
    limits = "".join(
        f"<{name}><minimum>0</minimum><maximum>{highest[COUNTER[name]]}</maximum><center>0</center></{name}>"
        for name in ("average", "contrast", "phase", "repetition", "set", "segment")
    )
    return format_header(source.header).replace("</encodingLimits>", limits + "</encodingLimits>", 1)


def check_side(run: Run, role: str, side: Header) -> None:
    check_side_header(run, role, side)
    main, own = (
        {"matrix": header.matrix, "slices": header.slices}
        | {name: header.parameters.get(name) for name in READING_PARAMETERS}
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


def mask_image(mask: Volume) -> Image:
    """A label volume as an MRD image, whose position is the centre of its box."""
    shape = np.array(mask.data.shape)
    steps = mask.affine[:3, :3].T
    spacing_mm = np.linalg.norm(steps, axis=1)
    centre_mm = mask.affine[:3, 3] + (shape - 1) / 2 @ steps
    meta = {"DataRole": ["Mask"]}
    if mask.label_names:
        meta["LabelNames"] = [json.dumps(mask.label_names)]
    return Image(
        mask.data.T[None].astype("<u2" if mask.data.max() <= 0xFFFF else "<u4"),
        tuple(shape * spacing_mm),
        (*centre_mm, *(steps / spacing_mm[:, None]).ravel()),
        meta,
    )
