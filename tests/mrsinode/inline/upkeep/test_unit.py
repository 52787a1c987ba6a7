"""The systemd unit, read as text. No test runs systemd."""

import re
import shlex
from configparser import ConfigParser
from pathlib import Path

from typer.main import get_command

from mrsinode.cli import app
from mrsinode.inline.node import BACKLOG_S, KEEPER_S

ROOT = Path(__file__).parents[4]


def parsed(options):
    (unit := ConfigParser(interpolation=None)).read(ROOT / "docker/mrsinode.service", "utf-8")
    service = unit["Service"]
    _, name, *words = shlex.split(service["ExecStart"].replace("$MRSINODE_OPTIONS", options))
    return service, get_command(app).commands[name].make_context(name, words).params


def test_it_serves_its_state_folder_on_loopback_and_has_time_to_stop():
    service, given = parsed("")
    assert (Path(given["output"]), given["host"]) == (Path("%S", service["StateDirectory"]), "127.0.0.1")
    assert int(service["UMask"], 8) & 0o007 == 0o007
    assert float(service["TimeoutStopSec"]) >= BACKLOG_S + KEEPER_S + 60


def test_the_documented_options_replace_the_address():
    (options,) = re.findall(r'^MRSINODE_OPTIONS="(.*)"', (ROOT / "docs/upkeep.md").read_text("utf-8"), re.M)
    assert parsed(options)[1]["host"] == "192.168.2.5"
