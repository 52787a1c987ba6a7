"""`--help` lists everything once, under headings."""

import re

import pytest
from typer.main import get_command

from mrsinode.cli import app, main
from mrsinode.cli.help import COMMANDS, MANY, OTHER

PROGRAM = get_command(app)


def sections(capsys, *command):
    """The first word of each entry, by heading."""
    assert main([*command, "--help"]) == 0
    found = re.findall(r"^(\S.*):\n((?:  .*\n)+)", capsys.readouterr().out, re.M)
    return {heading: re.findall(r"^  (?:-\w, )?(\S+)", body, re.M) for heading, body in found}


def test_every_command_has_a_heading(capsys):
    listed = sections(capsys)
    assert list(listed) == ["Options", *COMMANDS]
    assert sorted(name for heading in COMMANDS for name in listed[heading]) == sorted(PROGRAM.commands)


@pytest.mark.parametrize("name", PROGRAM.commands)
def test_every_option_is_listed_once_and_many_are_grouped(name, capsys):
    listed = sections(capsys, name)
    listed.pop("Arguments", None)
    options = [own for own in PROGRAM.commands[name].params if own.param_type_name == "option"]
    flags = ["--help", *(next(flag for flag in own.opts if flag.startswith("--")) for own in options)]
    assert sorted(flag.rstrip(",") for own in listed.values() for flag in own) == sorted(flags)
    assert listed[OTHER] == ["--help"] if len(flags) >= MANY else list(listed) == ["Options"]
