"""The commands for a scanner's side: serve, gadgetron and stylesheet."""

import gc
import logging
import os
import signal
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mrsinode.cli import options as o
from mrsinode.cli.terminal import say
from mrsinode.options import SERVE
from mrsinode.results.staging import require_free, staged_folder

MAX_TOKEN_BYTES = 4096


@o.offers(SERVE)
def serve(
    output: o.Folder,
    host: Annotated[str, Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(metavar="N", help="The port; 0 takes a free one.")] = 9002,
    masks: Annotated[
        Path | None,
        Option(metavar="DIR", help="A folder of masks, each named by its frame of reference UID."),
    ] = None,
    any_exam: Annotated[
        bool, Option("--any-exam", help="Use the mask and maps for every examination, as for a phantom.")
    ] = False,
    dicom_to: Annotated[
        str | None, Option(metavar="AET@HOST:PORT", help="Also send the results there by C-STORE.")
    ] = None,
    calling_ae: Annotated[str, Option(metavar="AET", help="Our own title for C-STORE.")] = "MRSINODE",
    hold_unnamed: Annotated[
        bool, Option("--hold-unnamed", help="Send no result that names no patient, until `resend` asks.")
    ] = False,
    allow: Annotated[
        list[str] | None, Option(metavar="ADDRESS", help="Serve only this address or network. Repeatable.")
    ] = None,
    max_sessions: Annotated[int, Option(metavar="N", help="Sessions at once.")] = 8,
    timeout: Annotated[float, Option(metavar="SECONDS", help="The longest pause in a scan.")] = 1800,
    keep_days: Annotated[
        float, Option(metavar="DAYS", help="How long to keep the raw data of finished scans.")
    ] = 30,
    keep_results_days: Annotated[
        float | None, Option(metavar="DAYS", help="Delete results after this long. By default they stay.")
    ] = None,
    keep_failed_days: Annotated[
        float | None,
        Option(
            metavar="DAYS", help="Delete raw data that have no results after this long. By default they stay."
        ),
    ] = None,
    min_free_gb: Annotated[
        float, Option(metavar="GB", help="Warn when the disk has less room; 0 never.")
    ] = 5,
    metrics_port: Annotated[
        int | None, Option(metavar="N", help="Serve /metrics and /health over HTTP; 0 takes a free port.")
    ] = None,
    dicom_port: Annotated[
        int | None, Option(metavar="N", help="Receive images and masks by C-STORE; 0 takes a free port.")
    ] = None,
    max_object_mb: Annotated[float, Option(metavar="MB", help="The largest object taken by C-STORE.")] = 512,
    max_exam_mb: Annotated[
        float, Option(metavar="MB", help="The most that one examination takes by C-STORE.")
    ] = 4000,
    console: Annotated[
        int | None, Option(metavar="PORT", help="Serve the operator's page there; 0 takes a free port.")
    ] = None,
    console_host: Annotated[
        str, Option(metavar="ADDRESS", help="The console's address. Any but loopback needs a token.")
    ] = "127.0.0.1",
    console_token_file: Annotated[
        Path | None, Option(metavar="F", help="Holds the console's token. Or set MRSINODE_CONSOLE_TOKEN.")
    ] = None,
    scanner: Annotated[
        Path | None, Option(metavar="FILE.toml", help="The scanner's limits, for the console's sequences.")
    ] = None,
    **options: Any,
) -> None:
    """Reconstruct scans as they stream in over MRD."""
    from mrsinode.inline.node import Node
    from mrsinode.inline.site import NodeSettings
    from mrsinode.inline.upkeep.privacy import keep_private

    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log = logging.getLogger("mrsinode")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    chosen = NodeSettings(
        output=output,
        host=host,
        port=port,
        options=options,
        masks=masks,
        any_exam=any_exam,
        dicom_to=dicom_to,
        calling_ae=calling_ae,
        allow=[entry for text in allow or () for entry in text.split(",")],
        max_sessions=max_sessions,
        timeout_s=timeout,
        keep_days=keep_days,
        keep_results_days=keep_results_days,
        keep_failed_days=keep_failed_days,
        min_free_gb=min_free_gb,
        metrics_port=metrics_port,
        hold_unnamed=hold_unnamed,
        dicom_port=dicom_port,
        max_object_mb=max_object_mb,
        max_exam_mb=max_exam_mb,
        console_port=console,
        console_host=console_host,
        scanner=scanner,
        console_token=_console_token(console_token_file),
    )
    with closing(Node(chosen)) as node:
        keep_private()
        node.warm()
        server = node.listen()
        gc.freeze()  # so that collecting after each session is quick
        for name in ("SIGINT", "SIGTERM", "SIGBREAK"):  # the last is Windows' Ctrl-Break
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), lambda *_: node.stopping.set())
        say(f"Listening on {host}:{server.port}")
        if node.metrics_port is not None:
            say(f"Metrics on {host}:{node.metrics_port}")
        if node.dicom_port is not None:
            say(f"DICOM on {host}:{node.dicom_port}")
        if node.console_url:
            say(f"Console on {node.console_url}")
        server.serve(node.stopping)


def _console_token(file: Path | None) -> str | None:
    """Never from a flag, which every user of the machine could read."""
    from readers.scans import blaming
    from readers.text import read_text
    from recon_core.errors import InputError

    if file is None:
        return os.environ.get("MRSINODE_CONSOLE_TOKEN", "").strip() or None
    with blaming(file):
        if len(words := read_text(file, MAX_TOKEN_BYTES).split()) != 1:
            raise InputError("The file must hold the token and nothing else, as one word.")
    return words[0]


def stylesheet(output: o.Folder, overwrite: o.Overwrite = False) -> None:
    """Write the parameter map and stylesheet with which siemens_to_ismrmrd and FIRE convert spectroscopy."""
    from readers.siemens.stylesheet import converter_files

    _write(converter_files(), output, overwrite)


def gadgetron(output: o.Folder, overwrite: o.Overwrite = False) -> None:
    """Write the chains for Gadgetron's config folder, one for each of its two external modes."""
    from gadgets.gadgetron import chain_xml

    _write({f"mrsinode_{mode}.xml": chain_xml(mode) for mode in ("connect", "execute")}, output, overwrite)


def _write(texts: dict[str, str], output: Path, overwrite: bool) -> None:
    require_free(output, overwrite, texts)
    with staged_folder(output, overwrite) as stage:
        for name, text in texts.items():
            (stage / name).write_text(text, "utf-8", newline="\n")
    for name in texts:
        say(f"Wrote {output / name}")
