"""Sending a scan to an MRD server as a scanner would, and saving what comes back."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from gadgets.chain.run import Inputs, Progress, Run, no_progress
from gadgets.chain.side_files import assign_role, readouts_for
from mrsinode.inputs import File, as_paths
from mrsinode.replaying.inbox import IMAGES, OTHER, TEXT, Inbox
from mrsinode.replaying.stream import announced_header, check_side, mask_image, scan_clock
from mrsinode.results.staging import SUMMARY, files_under, require_free, staged_folder
from protocols.client import ServerError, Timed, exchange, parse_address
from protocols.mrd.wire import Id, encode
from readers.scans import blaming, open_scan
from readers.source import ReadOptions
from readers.volumes import read_mask
from recon_core import VERSION
from recon_core.errors import InputError

FORMAT_VERSION = 1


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
    ecc: bool | None = None,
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
    flags = {"select.central": central, "ecc.enabled": ecc, "fit.preset": fit}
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
                check_side(run, role, side.header)
        with blaming(Path(scan)):
            if not source.header.frequency_hz:
                raise InputError("The transmitter frequency is not stated. Give it with --frequency-mhz.")
            opening = [
                encode(Id.CONFIG_NAME, config),
                encode(Id.HEADER, announced_header(replace(source, header=run.header))),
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
            closing(Inbox(stage, source.header)) as inbox,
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
