"""The command line. Commands import what they need when they run, so that `--help` answers at once."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from mrsinode.cli import (
    batch,
    fitting,
    offline,
    plan,
    replaying,
    segmenting,
    sequencing,
    serving,
    simulated,
    upkeep,
)
from mrsinode.cli.haste import haste
from mrsinode.cli.help import Command, Program
from mrsinode.cli.terminal import complain
from recon_core import DISCLAIMER, VERSION
from recon_core.errors import InputError

COMMANDS = (
    simulated.demo,
    offline.info,
    offline.convert,
    offline.recon,
    offline.check,
    batch.batch,
    fitting.fit,
    fitting.prior,
    segmenting.segment,
    plan.fslam,
    sequencing.sequence,
    serving.serve,
    upkeep.status,
    upkeep.resend,
    serving.gadgetron,
    serving.stylesheet,
    replaying.replay,
    simulated.simulate,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mrsinode {VERSION}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Options of the program as a whole."""


def _program(commands: Sequence[Callable[..., None]]) -> typer.Typer:
    program = typer.Typer(
        cls=Program,
        help=f"From scanner raw data to MR spectra. {DISCLAIMER}",
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    program.callback()(_options)
    for command in commands:
        program.command(cls=Command)(command)
    return program


app = _program(COMMANDS)


def _run(words: list[str] | None) -> None:
    """Typer sets up every command before it runs one, which `recon` does not wait for."""
    if (sys.argv[1:] if words is None else words)[:1] == ["recon"]:
        with haste():
            _program([offline.recon])(args=words, prog_name="mrsinode")
    else:
        app(args=words, prog_name="mrsinode")


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input or usage, 1 anything else."""
    try:
        _run(None if arguments is None else [str(argument) for argument in arguments])
    except SystemExit as stop:
        return int(stop.code or 0)
    except Exception as error:
        if os.environ.get("MRSINODE_DEBUG"):
            raise
        if isinstance(error, InputError | OSError):
            complain("error", str(error))
        else:
            complain("error", f"{type(error).__name__}: {error}. Set MRSINODE_DEBUG=1 to see where.")
        return 2 if isinstance(error, InputError) else 1
    return 0
