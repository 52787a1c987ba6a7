import errno
import os
import shutil
import time

import pytest

from mrsinode import gadgetron
from mrsinode.cli import main
from mrsinode.inline.journal import Journal
from mrsinode.inline.site import NodeSettings
from mrsinode.inline.upkeep.retention import Sweep
from recon_core.errors import InputError
from tests.support.examination import until
from tests.support.peer import exchange, stream
from tests.support.upkeep import filed, listening

ALL = {"keep_days": 0, "keep_results_days": 0, "keep_failed_days": 0}


def sweep(output, in_days=0, **settings):
    list(Sweep(NodeSettings(output, **settings), time.time() + in_days * 86400).everything())


def left(output, name):
    patterns = {"results": name, "spool": f"spool/{name}.mrd", "entry": f"journal/{name}.json"}
    patterns["sketch"] = f"examinations/*/scans/{name}.json"
    return " ".join(kind for kind, pattern in patterns.items() if list(output.glob(pattern)))


@pytest.mark.parametrize(
    ("outcome", "days", "settings", "wanted"),
    [
        ("complete", 29, {}, "results spool entry sketch"),
        ("complete", 999, {}, "results entry sketch"),
        ("partial", 999, {}, "results spool entry sketch"),
        ("failed", 999, {}, "spool entry sketch"),
        ("images", 999, {}, "entry sketch"),
        ("complete", 6, {"keep_results_days": 7}, "results spool entry sketch"),
        ("complete", 8, {"keep_results_days": 7, "keep_failed_days": 1}, "spool entry sketch"),
        ("complete", 31, {"keep_results_days": 7}, ""),
        ("partial", 31, {"keep_results_days": 7}, ""),
        ("partial", 31, {"keep_results_days": 7, "keep_failed_days": 90}, "spool entry sketch"),
        ("partial", 999, {"keep_failed_days": 7}, "results spool entry sketch"),
        ("failed", 999, {"keep_results_days": 7}, "spool entry sketch"),
        ("failed", 6, {"keep_failed_days": 7, "keep_days": 0}, "spool entry sketch"),
        ("failed", 8, {"keep_failed_days": 7}, ""),
        ("noise", 8, {"keep_failed_days": 7}, ""),
        ("images", 6, {"keep_failed_days": 7}, "entry sketch"),
        ("images", 8, {"keep_failed_days": 7}, ""),
        ("complete", 0.5, ALL, "entry sketch"),
        ("open", 999, ALL, "spool entry sketch"),
    ],
)
def test_what_goes_when(tmp_path, outcome, days, settings, wanted):
    name = filed(tmp_path, outcome, days)
    sweep(tmp_path, **settings)
    assert left(tmp_path, name) == wanted
    assert bool(list(tmp_path.glob("examinations/*"))) == bool(wanted)


def test_what_is_still_needed_stays(tmp_path):
    journal = Journal(tmp_path)
    names = [filed(tmp_path, days=99, **fields) for fields in ({"held": True}, {"owed": True}, {}, {}, {})]
    journal.ask_again(names[2])
    journal.path(names[3]).write_text("{")
    lock = journal.hold(names[4])
    orphan = filed(tmp_path, "failed", 99, entry=False)
    sweep(tmp_path, **ALL)
    lock.release()
    assert all(left(tmp_path, name).startswith("results") for name in names)
    assert "spool" in left(tmp_path, names[0]) and left(tmp_path, orphan) == "spool"


@pytest.mark.parametrize(("outcome", "kind"), [("noise",) * 2, ("complete", "water"), ("reference",) * 2])
def test_a_lender_stays_while_its_examination_goes_on(tmp_path, outcome, kind):
    recent, awaited, over = (filed(tmp_path, outcome, 5, kind, frame) for frame in ("1.1", "1.2", "1.3"))
    filed(tmp_path, days=0.9, frame="1.1")
    filed(tmp_path, "open", 5, frame="1.2")
    sweep(tmp_path, **ALL)
    assert [left(tmp_path, name) for name in (recent, awaited, over)] == ["spool entry sketch"] * 2 + [""]
    sweep(tmp_path, in_days=0.2, **ALL)
    assert not left(tmp_path, recent)


def test_an_earlier_release_s_spool_is_not_reconstructed_anew_nor_kept_for_ever(tmp_path):
    name = filed(tmp_path, days=8, entry=False)
    with listening(tmp_path, keep_results_days=7):
        pass
    with listening(tmp_path) as (node, _):
        node.backlog.settle(30)
    assert left(tmp_path, name) == "spool entry" and not Journal(tmp_path).read(name).error
    sweep(tmp_path, in_days=23, keep_results_days=7)
    assert not left(tmp_path, name)


def test_a_spool_whose_results_were_moved_away_is_the_only_copy(tmp_path):
    shutil.rmtree(tmp_path / (name := filed(tmp_path, days=99)))
    sweep(tmp_path, keep_results_days=0)
    assert "spool" in left(tmp_path, name)


def test_a_full_disk_is_still_cleared(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    name = filed(tmp_path, days=99)
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "hold", full)
        patch.setattr(Journal, "write", full)
        sweep(tmp_path, **ALL)
    assert not list(tmp_path.glob("*/dicom/*")) and "spool" not in left(tmp_path, name)
    sweep(tmp_path, **ALL)
    assert not left(tmp_path, name)


def test_users_files_and_claims_stay_and_stale_parts_go(tmp_path):
    name = filed(tmp_path, days=99)
    shutil.copytree(tmp_path / name, tmp_path / "mine")
    (tmp_path / "20250101-120000-abcdef").symlink_to(tmp_path / "mine")
    kept = [
        f"{name}/notes.txt",
        ".claims-2/abc",
        ".claims-1/abc",
        ".mine.0123abcd.part",
        "examinations/mine/a",
    ]
    stale = ["journal/.a.json.0123abcd.part", ".claims-2/.abc.0123abcd.part", ".mrsinode-0123456789ab.probe"]
    for path in (tmp_path / each for each in kept + stale):
        path.parent.mkdir(exist_ok=True)
        path.touch()
        os.utime(path, (1, 1))
    kept += ["mine/summary.json", "mine/dicom/spectra.dcm", "journal/.b.json.0123abcd.part"]
    (tmp_path / kept[-1]).touch()
    sweep(tmp_path, **ALL)
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == {tmp_path / each for each in kept}


def test_a_node_sweeps_after_a_session_and_by_the_clock(tmp_path, monkeypatch, status):
    with listening(tmp_path, **ALL) as (_, port):
        exchange(port, stream())
    assert not list(tmp_path.glob("2*")) + list(tmp_path.glob("spool/*"))
    assert status()["sessions"]["outcomes"]["complete"] == 1
    monkeypatch.setattr("mrsinode.inline.upkeep.keeper.EVERY_S", 0.02)
    names = [filed(tmp_path, "failed", 9, frame="1.9")]
    with listening(tmp_path, **ALL):
        until(lambda: not left(tmp_path, names[0]))
        names.append(filed(tmp_path, "failed", 9, frame="1.8"))
        until(lambda: not left(tmp_path, names[1]))


@pytest.mark.parametrize("name", ["keep_results_days", "keep_failed_days", "min_free_gb", "keep_days"])
def test_the_flags_and_variables_are_checked(tmp_path, monkeypatch, capsys, name):
    flag, variable = f"--{name.replace('_', '-')}", f"MRSINODE_{name.upper()}"
    monkeypatch.setenv("MRSINODE_OUTPUT", str(tmp_path))
    monkeypatch.setenv(variable, "2.5")
    assert getattr(gadgetron._settings(), name) == 2.5
    monkeypatch.setattr("logging.Logger.addHandler", lambda *_: None)
    monkeypatch.setattr("logging.Logger.setLevel", lambda *_: None)
    for bad in ("-1", "nan"):
        assert main(["serve", "-o", tmp_path, "--port", "0", flag, bad]) == 2
        assert flag in capsys.readouterr().err
        monkeypatch.setenv(variable, bad)
        with pytest.raises(InputError, match=variable):
            gadgetron._settings()
