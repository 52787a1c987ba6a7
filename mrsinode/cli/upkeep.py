"""The commands for whoever looks after a node: status and resend."""

import json
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from mrsinode.cli.terminal import complain, say, show_warnings
from recon_core.errors import InputError

FOLDER_HELP = "The node's output folder."


def status(
    folder: Annotated[Path | None, Argument(metavar="DIR", help=FOLDER_HELP, show_default=False)] = None,
    output: Annotated[Path | None, Option("--output", "-o", metavar="DIR", help="The same as DIR.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show a node's health, sessions, latency, DICOM queue and disk. Exit status 1 if it is unhealthy."""
    from mrsinode.inline.upkeep.layout import require_node
    from mrsinode.inline.upkeep.status import Monitor

    if not (chosen := folder or output) or (folder and output and folder != output):
        raise InputError("Give one folder, the node's output: mrsinode status DIR.")
    require_node(chosen)
    figures = Monitor(chosen).status()
    if as_json:
        print(json.dumps(figures, indent=2))
    else:
        for label, text in _rows(figures):
            say(f"{label:<14}{text}")
    if not figures["healthy"]:
        raise Exit(1)


def _when(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M:%S}"


def _origin(session: dict[str, Any]) -> str:
    return f"protocol {session['protocol'] or 'not stated'}, client {session['client'] or 'not known'}"


def _rows(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    sessions, latency, disk = figures["sessions"], figures["latency"], figures["disk"]
    yield "Health", "healthy" if figures["healthy"] else "UNHEALTHY"
    yield from (("", reason["text"]) for reason in figures["reasons"])
    yield from (("Warning", warning) for warning in figures["warnings"])
    counts = [f"{count} {outcome}" for outcome, count in sessions["outcomes"].items() if count]
    yield "Sessions", ", ".join([f"{sessions['running']} running", *counts])
    for session in sessions["recent"]:
        yield "", f"{session['name']}  {session['outcome']:<11}  {_origin(session)}"
    times = "last {last_s:.3f} s, median {median_s:.3f} s, worst {worst_s:.3f} s, of the latest {sessions}"
    yield "Latency", times.format(**latency) if latency["sessions"] else "not measured yet"
    yield from _queue_rows(figures["queue"])
    yield from _received_rows(figures["received"])
    free_gb, total_gb = disk["free_bytes"] / 1e9, disk["total_bytes"] / 1e9
    yield "Disk", f"{free_gb:.1f} GB free of {total_gb:.1f} GB, {disk['used_share']:.0%} used"
    if failure := figures["last_failure"]:
        yield "Last failure", f"{_when(failure['time'])}, session {failure['name']}, {_origin(failure)}"
        yield "", failure["error"]
    else:
        yield "Last failure", "none"


def _queue_rows(queue: dict[str, Any]) -> Iterator[tuple[str, str]]:
    oldest = f" (the oldest for {timedelta(seconds=round(queue['oldest_s'] or 0))})" * bool(queue["pending"])
    objects = f"{queue['pending']} pending{oldest}, {queue['rejected']} rejected"
    yield "DICOM queue", f"objects: {objects}; results: {queue['held']} held, {queue['owed']} owed"
    if trouble := queue["trouble"]:
        yield "", f"{trouble['destination']}: {trouble['cause']}; failing since {_when(trouble['since'])}"
    if held := queue["held_names"]:
        yield "", f"held for want of a patient: {'… ' * (len(held) > 3)}{', '.join(held[-3:])}"


def _received_rows(received: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if any(received.values()):
        yield "Received", "{series} series, {waiting} tasks waiting, {refused} refusals".format(**received)
    if last := received["last_refusal"]:
        yield "", f"{_when(last['time'])}, from {last['sender']}: {last['reason']}"


def resend(
    folder: Annotated[Path, Argument(metavar="DIR", help=FOLDER_HELP, show_default=False)],
    names: Annotated[
        list[str] | None, Argument(metavar="[NAME]...", help="Sessions, by the names of their folders.")
    ] = None,
    rejected: Annotated[bool, Option("--rejected", help="The objects that the archive rejected.")] = False,
    held: Annotated[bool, Option("--held", help="Every result that is held for want of a patient.")] = False,
    dicom_to: Annotated[
        str | None, Option(metavar="AET@HOST:PORT", help="Send them there now, instead of queueing them.")
    ] = None,
    calling_ae: Annotated[
        str | None, Option(metavar="AET", help="Our own title, with --dicom-to. MRSINODE by default.")
    ] = None,
) -> None:
    """Send a node's saved DICOM objects again, with the same UIDs."""
    from mrsinode.inline.upkeep.resend import Resending
    from protocols.cstore import Destination, Sender

    if not (names or rejected or held):
        raise InputError("Say what to send: the names of sessions, --held or --rejected.")
    if calling_ae is not None and dicom_to is None:
        raise InputError("--calling-ae needs --dicom-to. Queued objects go under the node's own title.")
    sender = None if dicom_to is None else Sender(Destination.parse(dicom_to), calling_ae or "MRSINODE")
    resending = Resending(folder, sender)
    had_queue, outcomes = resending.queue.folder.is_dir(), []
    try:
        for sent in resending.run(names or (), held=held, rejected=rejected):
            outcomes.append(sent)
            where = f"stored at {sender.destination}" if sender else "queued"
            say(f"{sent.name}: {sent.done} of {sent.total} objects {where}")
            for cause in sent.causes:
                complain("error" if sent.failed else "warning", f"{sent.name}: {cause}.")
    finally:
        if sender:
            sender.halt()
    if not outcomes:
        say("There is nothing to send.")
    elif not (sender or had_queue):
        show_warnings(["This node has had no DICOM destination. The objects wait for one with --dicom-to."])
    if any(sent.failed for sent in outcomes):
        raise Exit(1)
