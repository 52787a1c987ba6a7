"""Sending a scan to an MRD server as a scanner would, and saving what comes back."""

import json
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from gadgets.run import Inputs, Progress, Run, no_progress
from gadgets.side_files import assign_role, check_side_header, readouts_for
from mrsinode.inputs import File, as_paths
from mrsinode.staging import SUMMARY, files_under, require_free, staged_folder
from protocols.client import ServerError, Timed, exchange, parse_address, split_level
from protocols.mrd.carrier import unpack_carrier
from protocols.mrd.header import format_header
from protocols.mrd.image import Image, format_meta
from protocols.mrd.wire import Chunks, Id, Message, encode
from readers.scans import blaming, open_scan
from readers.source import ReadOptions, Source
from readers.volumes import read_mask
from recon_core import VERSION
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import COUNTER, Readout
from recon_core.model.volume import Volume

FORMAT_VERSION = 1
TICK_S = 2.5e-3  # of time stamps, which start again at midnight
DAY_S = 86400
IMAGES, TEXT, OTHER = "images.h5", "messages.txt", "other.mrd"
# What says how readouts are to be read. A stream has one header, so a water file must agree on these.
READING_PARAMETERS = ("RingInterleaves", "RingReferencePoints",
    "Layout", "RepeatCounters", "SamplesPerEcho", "SpecVectorSize", "SpecRemoveOversampling", "ReadoutOS",
    "ReadoutOSFactor", "UnknownEncoding",
)  # fmt: skip


@dataclass(frozen=True)
class Replayed:
    """The files written, the warnings of both sides, and the time from last readout to last result."""

    files: list[Path]
    warnings: list[str]
    latency_s: float


def replay(
    scan: File,
    to: str,
    output: File,
    *,
    method: str | None = None,
    realtime: bool = False,
    mask: File | Sequence[File] | None = None,
    central: str | Sequence[int] | None = None,
    noise: File | None = None,
    reference: File | None = None,
    water: File | None = None,
    ecc: bool = True,
    fit: str | None = None,
    settings: Mapping[str, Any] | None = None,
    timeout_s: float = 300.0,
    overwrite: bool = False,
    measurement: int | None = None,
    frequency_mhz: float | None = None,
    nucleus: str | None = None,
    dwell_us: float | None = None,
    progress: Progress = no_progress,
) -> Replayed:
    """Stream a scan to the server at `to` (HOST:PORT). The arguments are those of `mrsinode replay`.

    Bad input raises `InputError`; a failure of the server or the link raises `OSError`, and writes nothing.
    """
    address, output, config = parse_address(to), Path(output), method or "default"
    if not (math.isfinite(timeout_s) and timeout_s > 0):
        raise InputError(f"--timeout must be a positive number of seconds, not {timeout_s}.")
    if not config.isprintable() or len(config.encode()) > 1023:
        raise InputError("--method must be a config name of at most 1023 bytes of plain text.")
    require_free(output, overwrite, (SUMMARY, IMAGES, TEXT, OTHER, "dicom"))
    flags = {"select.central": central, "ecc.enabled": None if ecc else False, "fit.preset": fit}
    parameters = {
        "dicom": "+carrier" not in config.lower(),
        **(settings or {}),
        **{k: v for k, v in flags.items() if v is not None},
    }
    with ExitStack() as stack:
        source = stack.enter_context(
            open_scan(Path(scan), ReadOptions(measurement, frequency_mhz, nucleus, dwell_us))
        )
        run = Run(source.header, Inputs())
        sides = {
            role: stack.enter_context(
                open_scan(Path(file), ReadOptions(None, frequency_mhz, nucleus, dwell_us))
            )
            for role, file in (("noise", noise), ("water", water), ("reference", reference))
            if file is not None
        }
        for role, side in sides.items():
            with blaming(side.files[0]):
                _check_side(run, role, side.header)
        with blaming(Path(scan)):
            if not source.header.frequency_hz:
                raise InputError("The transmitter frequency is not stated. Give it with --frequency-mhz.")
            opening = [
                encode(Id.CONFIG_NAME, config),
                encode(Id.HEADER, _announced(source)),
                encode(Id.TEXT, json.dumps({"parameters": parameters}, default=_plain)),
            ]
            clock = scan_clock(source) if realtime else lambda _: 0.0
        if as_paths(mask):
            opening.append(encode(Id.IMAGE, mask_image(read_mask(as_paths(mask)))))
        last_sent = monotonic()

        def outgoing() -> Iterator[Timed]:
            nonlocal last_sent
            yield from ((0.0, chunks) for chunks in opening)
            for role, side in sides.items():
                with blaming(side.files[0]):
                    for readout in readouts_for(role, side.readouts):
                        yield 0.0, encode(Id.ACQUISITION, assign_role(readout, role))
            with blaming(Path(scan)):
                for done, readout in enumerate(source.readouts(), start=1):
                    if (role := readout.role) in sides:
                        run.warn(f"The scan's own {role} readouts were set aside for those of --{role}.")
                        continue
                    yield clock(readout), encode(Id.ACQUISITION, readout)
                    last_sent = monotonic()
                    progress("Sending", done, source.count)

        inputs = [*as_paths(mask), *(path for each in (source, *sides.values()) for path in each.files)]
        stage = stack.enter_context(staged_folder(output, overwrite, inputs))
        with (
            closing(_Inbox(stage, source.header)) as inbox,
            closing(exchange(address, outgoing(), timeout_s)) as replies,
        ):
            for reply, raw in replies:
                inbox.keep(reply, raw)
        if inbox.last_result is None:
            raise ServerError(
                f"{to} returned no result for the config {config!r}. See its log, or try --method."
            )
        said = list(dict.fromkeys([*source.header.notes, *run.warnings, *inbox.warnings]))
        latency_s = max(inbox.last_result - last_sent, 0.0)
        outputs = sorted([*files_under(stage), SUMMARY])
        summary = {
            "format_version": FORMAT_VERSION,
            "version": VERSION,
            "server": to,
            "config": config,
            "parameters": parameters,
            "realtime": realtime,
            "latency_s": round(latency_s, 4),
            "warnings": said,
            "outputs": outputs,
        }
        (stage / SUMMARY).write_text(json.dumps(summary, indent=2, default=_plain) + "\n", "utf-8")
    return Replayed([output / name for name in outputs], said, latency_s)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _announced(source: Source) -> str:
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


def _check_side(run: Run, role: str, side: Header) -> None:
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


class _Inbox:
    """Writes replies into a folder as they arrive."""

    def __init__(self, folder: Path, header: Header) -> None:
        self.folder, self.header = folder, header
        self.warnings: list[str] = []
        self.last_result: float | None = None
        self.dataset: Any = None
        self.groups: dict[int, list[tuple[Any, ...]]] = {}  # the shapes and types met in each series
        self.names: set[str] = set()

    def keep(self, reply: Message, raw: Chunks) -> None:
        arrived = monotonic()
        if reply.id in (Id.TEXT, Id.ERROR):
            self._append(TEXT, [reply.value.rstrip().encode() + b"\n"])
            if (said := split_level(reply))[0] == "WARNING":
                self.warnings.append(said[1])
            return
        if reply.id == Id.DICOM:
            self._dicom(*reply.value)
        elif reply.id == Id.IMAGE:
            self._image(reply.value, bytes(raw[1]))
        else:
            if not (self.folder / OTHER).exists():
                self._append(
                    OTHER, [] if reply.id == Id.HEADER else encode(Id.HEADER, format_header(self.header))
                )
            self._append(OTHER, raw)
        if reply.id in (Id.DICOM, Id.IMAGE, Id.ACQUISITION, Id.WAVEFORM, Id.DEPENDENCY):
            self.last_result = arrived

    def _append(self, name: str, chunks: Chunks) -> None:
        with (self.folder / name).open("ab") as file:
            file.writelines(chunks)

    def _dicom(self, given: str, content: bytes) -> None:
        """The server's name is only a hint: no folder, no odd character, and never one twice."""
        stem = re.sub(r"\.dcm$", "", re.split(r"[/\\]", given)[-1], flags=re.I)
        stem = re.sub(r"[^A-Za-z0-9_.-]", "_", stem)[:100].strip(".-") or "object"
        if re.match(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", stem, re.I):  # devices on Windows
            stem = f"_{stem}"
        names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
        name = next(name for name in names if name.lower() not in self.names)
        self.names.add(name.lower())
        (self.folder / "dicom").mkdir(exist_ok=True)
        (self.folder / "dicom" / f"{name}.dcm").write_bytes(content)

    def _image(self, image: Image, head: bytes) -> None:
        try:
            carried = unpack_carrier(image)
        except InputError as error:
            raise ServerError(str(error)) from None
        if carried:
            self._dicom(*carried)
            return
        with warnings.catch_warnings():  # importing ismrmrd changes the global warning filters
            import ismrmrd

        if self.dataset is None:
            self.dataset = ismrmrd.Dataset(str(self.folder / IMAGES))
            self.dataset.write_xml_header(format_header(self.header).encode())
        stored = ismrmrd.Image(head, meta=ismrmrd.Meta.deserialize(format_meta(image.meta)))
        stored.data[...] = image.data
        kinds, kind = self.groups.setdefault(image.series, []), (image.data.shape, image.data.dtype)
        if kind not in kinds:
            kinds.append(kind)
        suffix = f"_{number}" if (number := kinds.index(kind)) else ""
        self.dataset.append_image(f"image_{image.series}{suffix}", stored)

    def close(self) -> None:
        if self.dataset is not None:
            self.dataset.close()
        if (self.folder / OTHER).exists():
            self._append(OTHER, encode(Id.CLOSE))
