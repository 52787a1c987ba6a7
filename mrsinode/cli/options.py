"""Flags that several commands share."""

from collections.abc import Callable, Sequence
from functools import wraps
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any

import typer

from mrsinode.options import Kind, Option, with_keywords
from recon_core.errors import InputError

Command = Callable[..., None]
Scan = Annotated[
    Path, typer.Argument(metavar="SCAN", help="A raw-data or spectroscopy file.", show_default=False)
]
Folder = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
TYPED_AS = {  # the others are text, numbers too, so that they may have a decimal comma
    Kind.FILE: Path | None,
    Kind.FILES: list[Path] | None,
    Kind.WHOLE: int | None,
    Kind.FLAG: bool,
    Kind.SWITCH: bool | None,
    Kind.SETTINGS: list[str] | None,
}


def offers(options: Sequence[Option]) -> Callable[[Command], Command]:
    """Give a command these flags. Its `**options` receives them as the Python API takes them."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def parsing(**typed: Any) -> None:
            command(**typed | {option.name: _parsed(option, typed[option.name]) for option in options})

        parsing.__signature__ = with_keywords(command, [*map(_parameter, options)])  # type: ignore[attr-defined]
        return parsing

    return decorate


def _parameter(option: Option) -> Parameter:
    flag = f"{option.flag}/--no-{option.name}" if option.kind is Kind.SWITCH else option.flag
    metavar = None if option.kind in (Kind.FLAG, Kind.SWITCH) else option.metavar
    described = typer.Option(flag, metavar=metavar, help=option.help, show_default=False)
    annotation = Annotated[TYPED_AS.get(option.kind, str | None), described]  # type: ignore[valid-type]
    return Parameter(option.name, Parameter.KEYWORD_ONLY, default=option.default, annotation=annotation)


def _parsed(option: Option, value: Any) -> Any:
    if option.kind is Kind.NUMBER and value is not None:
        from readers.text import number

        return number(value, option.flag)
    if option.kind is Kind.SETTINGS:
        return dict(map(_setting, value or ()))
    return value or None if option.kind is Kind.FILES else value


def _setting(assignment: str) -> tuple[str, str]:
    key, equals, value = assignment.partition("=")
    if not equals:
        raise InputError(f"--set {assignment[:40]} has no value. Write it as GADGET.KEY=VALUE.")
    return key.strip(), value.strip().strip("\"'")
