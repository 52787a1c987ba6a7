"""The manual's examples run, and its settings table is whole."""

import re
import shlex
from pathlib import Path

import pytest

from gadgets.config import Config
from gadgets.registry import BUILT_IN, find_gadget
from mrsinode.cli import main

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S)


@pytest.mark.parametrize("page", ["offline.md", "compartments.md"])
def test_the_first_commands_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in blocks(page, "sh")[0].splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0, line


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for code in blocks("python.md", "python"):
        exec(code, {})
    assert (tmp_path / "results" / "report.html").exists()


def test_the_example_config_is_valid():
    stages, idle = Config.parse(blocks("configuration.md", "toml")[0]).stages(has_mask=True)
    assert stages and not idle


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_setting_is_documented(name):
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    gadget = find_gadget(name)
    for key in gadget.Settings.model_fields:
        assert f"`{name}.{key}`" in manual or f"`{gadget.family}.{key}`" in manual


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"docs/{page.name}" not in readme] == []
