"""Sending a scan to an MRD server as a scanner would, and saving what comes back."""

import json
import math
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.chain.inputs import AUTOMATIC
from gadgets.chain.run import Progress, no_progress
from mrsinode.inputs import Given
from mrsinode.offline.identity import check_masks
from mrsinode.options import REPLAY, SHORTHANDS, File, takes
from mrsinode.replaying.inbox import IMAGES, OTHER, TEXT, Inbox
from mrsinode.replaying.stream import Stream, label_images
from mrsinode.results.staging import SUMMARY, files_under, require_free, staged_folder
from protocols.client import ServerError, exchange, parse_address
from readers.scans import blaming, open_scan
from recon_core import VERSION
from recon_core.errors import InputError

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Replayed:
    """What `replay` got back.

    Attributes
    ----------
    files
        The files written.
    warnings
        Those of both sides.
    latency_s
        From the last readout to the last result.
    """

    files: list[Path]
    warnings: list[str]
    latency_s: float


@takes(REPLAY)
def replay(
    scan: File,
    to: str,
    output: File,
    *,
    realtime: bool = False,
    timeout_s: float = 300.0,
    overwrite: bool = False,
    progress: Progress = no_progress,
    **options: Any,
) -> Replayed:
    """Stream a scan to an MRD server and save what comes back, as `mrsinode replay` does.

    A failure of the server or the link raises `OSError`, and writes nothing.

    Parameters
    ----------
    scan
        Any file that `recon` reads.
    to
        The server, as HOST:PORT.
    output
        The folder for the replies.
    realtime
        Pace the readouts as they were acquired.
    timeout_s
        Give up after this long in which nothing moved either way.
    overwrite
        Replace earlier replies.
    progress
        Called with (what, done, total) as the work goes on.
    """
    address, output, given = parse_address(to), Path(output), Given(options)
    config = options.get("method") or "default"
    if not (math.isfinite(timeout_s) and timeout_s > 0):
        raise InputError(f"--timeout must be a positive number of seconds, not {timeout_s}.")
    if not config.isprintable() or len(config.encode()) > 1023:
        raise InputError("--method must be a config name of at most 1023 bytes of plain text.")
    require_free(output, overwrite, (SUMMARY, IMAGES, TEXT, OTHER, "dicom"))
    parameters = {"dicom": "+carrier" not in config.lower(), **given.settings}
    with ExitStack() as stack:
        source = stack.enter_context(open_scan(Path(scan), given.reading))
        sides = {role: stack.enter_context(open_scan(path, given.side_reading)) for role, path in given.sides}
        stream = Stream(Path(scan), source, sides, realtime)
        volumes = given.inputs()
        with blaming(Path(scan)):
            stream.run.warnings += [*check_masks(source.header.exam, volumes), *volumes.notes()]
        if volumes.anatomy and not any(map(given.automatic, AUTOMATIC)):
            stream.run.warn("--anatomy was not sent: replay takes it only for --mask auto or --tissues auto.")
        outgoing = stream.messages(
            config, json.dumps({"parameters": parameters}, default=_plain), label_images(volumes), progress
        )
        inputs = [path for _, path in given.files + given.voxel_files()]
        inputs += [path for each in (source, *sides.values()) for path in each.files]
        inputs += [each.sequence for each in (source, *sides.values()) if each.sequence]
        stage = stack.enter_context(staged_folder(output, overwrite, inputs))
        with (
            closing(Inbox(stage, source.header)) as inbox,
            closing(exchange(address, outgoing, timeout_s)) as replies,
        ):
            for reply, raw in replies:
                inbox.keep(reply, raw)
        if inbox.last_result is None:
            raise ServerError(
                f"{to} returned no result for the config {config!r}. See its log, or try --method."
            )
        said = list(dict.fromkeys([*source.header.notes, *stream.run.warnings, *inbox.warnings]))
        said += _unconfirmed(parameters, inbox)
        latency_s = max(inbox.last_result - stream.last_sent, 0.0)
        outputs = sorted([*files_under(stage), SUMMARY])
        summary = {
            "format_version": FORMAT_VERSION,
            "version": VERSION,
            "server": to,
            "config": config,
            "parameters": parameters,
            "realtime": realtime,
            "latency_s": round(latency_s, 4),
            **volumes.constants(),
            "warnings": said,
            "outputs": outputs,
        }
        (stage / SUMMARY).write_text(
            json.dumps(summary, indent=2, default=_plain) + "\n", "utf-8", newline="\n"
        )
    return Replayed([output / name for name in outputs], said, latency_s)


def _unconfirmed(parameters: dict[str, Any], inbox: Inbox) -> list[str]:
    """Warnings for what was asked of the server, and may have been dropped on the way."""
    flags = {setting: f"--{name}" for name, setting in SHORTHANDS.items()}
    lost = [key for key in parameters if key.strip().lower() not in inbox.parameters]
    said = []
    if names := ", ".join(f"{key} ({flags[key]})" if key in flags else key for key in lost if key != "dicom"):
        said.append(
            f"The results do not confirm these settings, so they may have been made without them: {names}. "
            "Gadgetron drops a client's settings: put them in the chain's XML, as "
            '<set name="GADGET.KEY" value="VALUE"/>.'
        )
    if "dicom" in lost and parameters["dicom"] and not inbox.names:
        said.append(
            "No DICOM came back, and the results do not confirm the request for it. Gadgetron drops that: "
            "add +carrier to the method in the chain's XML."
        )
    return said


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
