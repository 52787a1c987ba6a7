"""The commands that make their own scan: demo and simulate."""

import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.terminal import say, show_warnings


def demo(
    output: o.Folder = Path("mrsinode-demo"),
    overwrite: o.Overwrite = False,
    console: Annotated[
        bool, Option("--console", help="Play a whole examination to a node, and leave its page open.")
    ] = False,
    port: Annotated[
        int, Option(metavar="N", help="With --console, the page's port; 0 takes a free one.")
    ] = 0,
    scan_seconds: Annotated[
        float, Option(metavar="S", min=0, max=3600, help="With --console, how long the last scan takes.")
    ] = 20,
) -> None:
    """Simulate a head with a tumour, reconstruct and fit it, and compare with the truth."""
    if console:
        return _console_demo(output, port, scan_seconds)
    from mrsinode.demo.running import run_demo

    outcome = run_demo(output, overwrite, say)
    for line in ("", *outcome.comparison.lines(), ""):
        say(line)
    show_warnings(outcome.warnings)
    say(f"Open this first: {(output / 'index.html').absolute()}")
    for folder, title in outcome.reports.items():
        say(f"{title + ' report:':<17}{(output / folder / 'report.html').absolute()}")


def _console_demo(output: Path, port: int, scan_s: float) -> None:
    import webbrowser

    from mrsinode.inline.console.demo import demo_node, play

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), demo_node(output, port) as (node, address):
        say(f"Console on {node.console_url}")
        if sys.stdout.isatty():
            threading.Thread(target=webbrowser.open, args=(node.console_url,), daemon=True).start()
        play(node, address, scan_s, say)
        say("The examination is played. Draw the tumour, approve the mask, and reconstruct the scan again.")
        say(f"The page stays open at {node.console_url} until Ctrl-C.")
        while not node.stopping.wait(0.5):  # Windows does not interrupt a wait without an end
            pass


def simulate(
    preset: Annotated[
        str, Argument(metavar="PRESET", help="A protocol, such as demo. A wrong name lists them.")
    ],
    output: o.Folder,
    seed: Annotated[int, Option(min=0, help="Chooses the phantom's details and the noise.")] = 0,
    encodes: Annotated[
        Path | None, Option(metavar="F", help="Play this encode table, such as a plan's encodes.json.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write a simulated scan as MRD, with its mask, maps and truth."""
    for path in mrsinode.simulate(preset, output, seed=seed, overwrite=overwrite, encodes=encodes).values():
        say(f"Wrote {path}")
