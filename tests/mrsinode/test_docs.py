"""The manual's examples run, its links lead somewhere, and its lists are whole."""

import inspect
import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

import mrsinode
from gadgets.chain.config import Config
from gadgets.chain.registry import BUILT_IN, find_gadget
from mrsinode.cli import app
from tests.support import manual

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"```.*?\n(.*?)```", re.S)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return manual.blocks((manual.DOCS / page).read_text("utf-8"), language)


def options(command):
    return {name for parameter in command.params for name in parameter.opts + parameter.secondary_opts}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    return tmp_path_factory.mktemp("simulated")


@pytest.fixture
def run(simulated, tmp_path, monkeypatch):
    """Runs documented lines in an empty folder. Each scan is simulated once, and then copied."""

    def run_lines(lines):
        for words in manual.commands(lines):
            if words[0] == "simulate":
                home = simulated / "_".join(words)
                if not home.exists():
                    home.mkdir()
                    monkeypatch.chdir(home)
                    manual.run(words)
                    monkeypatch.chdir(tmp_path)
                shutil.copytree(home, tmp_path, dirs_exist_ok=True)
            else:
                manual.run(words)

    monkeypatch.chdir(tmp_path)
    return run_lines


@pytest.mark.parametrize("page", ["compartments", "fitting", "corrections", "rapid"])
def test_the_first_commands_of_a_page_run(page, run):
    run(blocks(f"{page}.md", "sh")[0])


def test_the_planning_example_in_python_runs(run):
    run("mrsinode simulate cardiac -o sim")
    names = {}
    exec(blocks("fslam.md", "python")[0], names)
    assert np.allclose(json.loads(Path("plan/encodes.json").read_bytes())["k"], names["plan"].k, atol=1e-3)
    assert list(Path("plan").glob("fid-*.seq"))


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks("python.md", "python")[0], {})
    assert (tmp_path / "results" / "report.html").exists()


@pytest.mark.parametrize("listed", ["gain:Gain", "gain"])
def test_the_example_gadget_plugs_in_by_module_or_entry_point(listed, run, tmp_path, monkeypatch):
    chain, project = blocks("python.md", "toml")
    Path("gain.py").write_text(blocks("python.md", "python")[1])
    Path("chain.toml").write_text(chain.replace("gain:Gain", listed))
    if listed == "gain":  # what pip leaves of such a project
        group, name, target = re.search(r'entry-points."(.*)"]\n(.*) = "(.*)"', project).groups()
        Path("gain-1.dist-info").mkdir()
        Path("gain-1.dist-info/METADATA").write_text("Name: gain\nVersion: 1\n")
        Path("gain-1.dist-info/entry_points.txt").write_text(f"[{group}]\n{name} = {target}\n")
    monkeypatch.syspath_prepend(tmp_path)
    run("mrsinode simulate demo -o sim")
    try:
        run(blocks("python.md", "sh")[0])
    finally:
        sys.modules.pop("gain", None)
    doubled, plain = (mrsinode.recon(scan).spectra.data for scan in ("doubled/spectra.nii", "sim/scan.h5"))
    assert np.linalg.norm(doubled - 2 * plain) < 1e-4 * np.linalg.norm(plain)


@each_page
def test_commands_options_and_settings_exist(page):
    text, program = page.read_text("utf-8"), get_command(app)
    fenced = "\n".join(FENCE.findall(text)).replace("\\\n", " ").splitlines()
    for line in fenced + re.findall(r"`([^`\n]+)`", FENCE.sub("", text)):
        found = re.match(r"(?:\w+=\S+ |\S*/)?mrsinode (.+)", line)
        if not found and line.partition(" -")[0] not in program.commands:
            continue
        name, *words = shlex.split(found[1] if found else line, comments=True)
        assert name in {*program.commands, *options(program), "--help"}, line
        known = options(program.commands.get(name, program)) | {"--help"}
        assert {word.partition("=")[0] for word in words if re.match(r"--?[a-z]", word)} <= known, line
    for gadget, key in re.findall(r"--set ([a-z-]+)\.(\w+)=", text):
        assert gadget == "gain" or key in find_gadget(gadget).Settings.model_fields


@each_page
def test_relative_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"]\((?!https?:)([^)\s]+)\)", FENCE.sub("", page.read_text("utf-8"))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_docstrings_describe_every_argument():
    for function in filter(inspect.isfunction, (getattr(mrsinode, name) for name in mrsinode.__all__)):
        described = re.findall(r"^(\w+)\n    ", inspect.getdoc(function), re.M)
        assert set(inspect.signature(function).parameters) <= set(described), function.__name__


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in mrsinode.__all__ if not re.search(rf"`{name}[`(]", page)] == []


def test_every_option_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    names = {name for command in get_command(app).commands.values() for name in options(command)}
    assert {name for name in names if name.startswith("--") and name not in text} <= {"--output"}


def test_the_example_config_is_valid():
    stages, idle = Config.parse(blocks("configuration.md", "toml")[0]).stages(has_mask=True)
    assert stages and not idle


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_setting_is_documented(name):
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    gadget = find_gadget(name)
    for key in gadget.Settings.model_fields:
        assert f"`{name}.{key}`" in text or f"`{gadget.family}.{key}`" in text


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"docs/{page.name}" not in readme] == []


def test_the_paths_in_the_architecture_exist():
    paths = re.findall(r"`([\w.]+/[\w./]+)`", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    assert len(paths) > 20 and [path for path in paths if not (ROOT / path).exists()] == []
