"""What a killed writer leaves is cleared up; nothing else is."""

import errno
import os
import subprocess
import sys
from contextlib import closing, contextmanager

import filelock
import pytest

from mrsinode.inline.node import Node
from mrsinode.inline.site import NodeSettings
from mrsinode.results import hidden
from mrsinode.results.staging import files_under, require_free, staged_folder

WRITER = """
import json, sys
from pathlib import Path
from mrsinode.results import hidden, staging

def pause():
    print(flush=True)
    sys.stdin.readline()

def counted(*paths, move=hidden.move, moves=[]):
    if len(moves) == int(sys.argv[2]):
        pause()
    moves.append(move(*paths))

if sys.argv[2] == "file":
    with staging.staged_file(Path(sys.argv[1], "scan.h5"), True) as stage:
        stage.write_text("new")
        pause()
    sys.exit()
hidden.move = counted
with staging.staged_folder(Path(sys.argv[1]), True) as stage:
    (stage / "dicom").mkdir()
    (stage / "dicom/a.dcm").write_text("new")
    (stage / "dicom/c.dcm").write_text("new")
    (stage / "summary.json").write_text("{}")
    if sys.argv[2] == "-1":
        pause()
"""
OLD = {
    "dicom/a.dcm": "old",
    "dicom/b.dcm": "old",
    "notes.txt": "mine",
    "summary.json": '{"outputs": ["dicom/a.dcm", "dicom/b.dcm", "summary.json"]}',
}
NEW = {"dicom/a.dcm": "new", "dicom/c.dcm": "new", "summary.json": "{}"}


@contextmanager
def writer(folder, moves=-1):
    """A process that has paused in writing, or after so many moves. It is killed on leaving."""
    command = [sys.executable, "-c", WRITER, folder, str(moves)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def content(folder):
    return {name: (folder / name).read_text() for name in files_under(folder)}


@pytest.mark.parametrize(("name", "moves"), [("fresh", -1), (".", -1), (".", "file")])
def test_the_next_run_clears_up_after_a_killed_one(tmp_path, name, moves):
    with writer(tmp_path / name, moves):
        pass
    assert "new" in content(tmp_path).values()
    require_free(tmp_path / name, False)
    assert os.listdir(tmp_path) == []


def test_a_live_writer_is_left_alone(tmp_path):
    with writer(tmp_path / "a") as process, staged_folder(tmp_path / "b", False) as stage:
        fill(stage, NEW)
        assert hidden.clear_collection(tmp_path, any_machine=True) == []
        process.communicate(b"\n")
    assert content(tmp_path / "a") == content(tmp_path / "b") == NEW
    assert sorted(os.listdir(tmp_path)) == ["a", "b"]


@pytest.mark.parametrize("moves", range(7))
def test_a_kill_while_replacing_leaves_the_old_results_or_the_new(tmp_path, moves):
    fill(tmp_path, OLD)
    with writer(tmp_path, moves):
        pass
    require_free(tmp_path, True)
    assert content(tmp_path) == (OLD if moves < 6 else NEW | {"notes.txt": "mine"})
    assert not list(tmp_path.glob(".*"))


def test_a_backup_whose_place_was_taken_is_shown_and_kept(tmp_path):
    fill(tmp_path, OLD)
    with writer(tmp_path, 3):
        pass
    fill(tmp_path, {"dicom/a.dcm": "mine"})
    require_free(tmp_path, True)
    (backup,) = tmp_path.glob("earlier-results-*")
    assert content(backup) | {"notes.txt": "mine"} == OLD
    assert (tmp_path / "dicom/a.dcm").read_text() == "mine"


def test_a_failed_move_puts_the_old_results_back(tmp_path, monkeypatch):
    def move(source, target):
        if target.name == "c.dcm":
            raise PermissionError
        os.replace(source, target)

    fill(tmp_path, OLD)
    monkeypatch.setattr(hidden, "move", move)
    with pytest.raises(PermissionError), staged_folder(tmp_path, True) as stage:
        fill(stage, NEW)
    assert content(tmp_path) == OLD


def test_what_cannot_be_judged_stays(tmp_path):
    files = {".mrsinode-0123456789ab/a.dcm": "0.1's", ".mrsinode-notes/a": "", ".mrsinode-notes.lock": ""}
    fill(tmp_path, files)
    (warning,) = hidden.clear_collection(tmp_path, any_machine=True)
    assert ".mrsinode-0123456789ab" in warning and content(tmp_path) == files


def test_another_machine_s_files_wait_for_a_day(tmp_path, monkeypatch):
    with writer(tmp_path):
        pass
    monkeypatch.setattr(hidden.socket, "gethostname", lambda: "another")
    hidden.clear_abandoned(tmp_path)
    assert "new" in content(tmp_path).values()
    os.utime(*tmp_path.glob("*.lock"), (0, 0))
    hidden.clear_abandoned(tmp_path)
    assert os.listdir(tmp_path) == []


def test_a_file_system_without_locks_still_takes_results(tmp_path, monkeypatch):
    def refuse(lock, **_):
        open(lock.lock_file, "w").close()
        raise OSError(errno.ENOLCK, "No locks available")

    with monkeypatch.context() as patch:
        patch.setattr(filelock.FileLock, "acquire", refuse)
        with staged_folder(tmp_path, False) as stage:
            fill(stage, NEW)
            patch.undo()
            hidden.clear_abandoned(tmp_path)
    assert content(tmp_path) == NEW


def test_a_server_clears_up_when_it_starts(tmp_path):
    fill(tmp_path / "second", OLD)
    with writer(tmp_path / "first"), writer(tmp_path / "second", 2):
        pass
    with closing(Node(NodeSettings(output=tmp_path))):
        assert content(tmp_path) == {f"second/{name}": text for name, text in OLD.items()}
