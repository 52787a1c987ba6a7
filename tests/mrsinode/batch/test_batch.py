"""Studies, from the table to the index page."""

import csv
import json
import math
import os
import shutil
import statistics
from dataclasses import replace

import pytest

import mrsinode
from mrsinode.batch.folder import read_folder
from mrsinode.batch.job import Job, fingerprint, run_job
from mrsinode.batch.overview import _technique
from mrsinode.batch.repeatability import repeatability
from mrsinode.batch.sheet import read_sheet
from mrsinode.batch.workers import run_locally
from mrsinode.cli import main
from mrsinode.offline.simulation import write_simulation
from tests.support.cluster import cluster
from tests.support.scans import small_brain


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    write_simulation(small_brain(channels=1, water=False), folder)
    return folder


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_is_read_as_spreadsheets_save_it(tmp_path, separator, encoding):
    text = 'Title\n\nID~Scan~Dwell-us~No ECC~set~maks\n~~\n007~é.dat~"2,5"~Yes~"a.b=1,5; c.d=2"~x\n8~b~?\n'
    (tmp_path / "s.csv").write_text(text.replace("~", separator), encoding)
    (good, bad), warnings = read_sheet(tmp_path / "s.csv", {"method": "slim", "dwell_us": 9})
    assert (good.id, good.own, good.problem) == ("007", {"maks": "x"}, "")
    assert good.options == {
        "scan": str(tmp_path / "é.dat"),
        "method": "slim",
        "dwell_us": 2.5,
        "ecc": False,
        "anonymize": False,
        "settings": {"a.b": "1,5", "c.d": "2"},
    }
    assert "Line 6" in bad.problem and "mask" in warnings[0]


@pytest.mark.parametrize("body", ["../a,s", "/a,s", "..,s", "a,s\nA,s", ",s", "Index.html,s", 'a,"s\nb,s'])
def test_a_bad_table_is_refused_before_any_work(tmp_path, body):
    (tmp_path / "s.csv").write_text(f"id,scan\n{body}\n")
    assert main(["batch", tmp_path / "s.csv", "-o", tmp_path / "out"]) == 2
    assert not (tmp_path / "out").exists()


def test_a_folder_counts_sets_once_and_no_masks_or_results(tmp_path, data):
    shutil.copy(data / "mask.nii.gz", tmp_path)
    (tmp_path / "old").mkdir()
    names = "a.data a.LIST a.SPAR b.SDAT b.SPAR b.dat c.txt old/summary.json old/x.dcm"
    for name in names.split():
        (tmp_path / name).touch()
    assert [entry.id for entry in read_folder(tmp_path, tmp_path / "out", {})] == ["a", "b", "b-2"]


def test_cor_and_cov_follow_their_definitions():
    got = repeatability([[1.0, 1.5], [2.0, 1.8], [3.0, math.nan]])
    values = [1, 1.5, 2, 1.8, 3]
    assert got["cor"] == pytest.approx(1.96 * 0.7 / math.sqrt(2))
    assert got["cov"] == pytest.approx(statistics.stdev(values) / statistics.mean(values))
    assert (got["pairs"], got["excluded"]) == (2, 1)


def test_fits_with_other_bases_or_macromolecules_are_no_repeats(tmp_path):
    cells = (
        "a,s,,",
        "b,s,te30.basis,",
        "c,s,te80.basis,",
        "d,s,te30.basis,mm1.nii",
        "e,s,te30.basis,mm2.nii",
    )
    (tmp_path / "s.csv").write_text("\n".join(["id,scan,basis,macromolecules", *cells]))
    *distinct, repeat = map(_technique, read_sheet(tmp_path / "s.csv", {"fit": "brain-lcm"})[0])
    assert len(set(distinct)) == 4 and repeat == distinct[-1]


def test_a_bad_scan_is_named_and_a_rerun_does_only_what_changed(tmp_path, data, capsys):
    shutil.copytree(data, tmp_path / "b")
    table, out = tmp_path / "s.csv", tmp_path / "out"
    table.write_text(
        f"id,scan,mask,subject\nbad,s.csv,,\n007,{data}/scan.h5,{data}/mask.nii.gz,<b>\n"
        "b,b/scan.h5,b/mask.nii.gz,<b>\n"
    )

    def run():
        assert main(["batch", table, "-o", out, "--fit", "brain-1h", "-j", 1]) == 2
        return [row["status"] for row in rows(out / "status.csv")]

    assert run() == ["failed", "done", "done"]
    assert "error: bad: " in capsys.readouterr().err
    combined = [row for row in rows(out / "results.csv") if row["id"] == "007"]
    own = rows(out / "007" / "results.csv")
    assert [row["shift_ppm"].lower() for row in combined] == [row["shift_ppm"].lower() for row in own]
    assert any(row["pairs"] == "1" and row["cov"] == "0" for row in rows(out / "repeatability.csv"))
    assert "<b>" not in (out / "index.html").read_text("utf-8")
    labels = tmp_path / "b" / "mask.json"
    labels.write_text(json.dumps(json.loads(labels.read_text())))
    assert run() == ["failed", "unchanged", "done"]


def test_a_scan_is_redone_if_a_result_is_missing_or_an_option_changed(tmp_path, data):
    options = {"scan": str(data / "scan.h5"), "settings": {}, "anonymize": False}
    job = Job("a", options, tmp_path, "", True)
    job = replace(job, fingerprint=run_job(job).fingerprint)
    assert run_job(job).status == "unchanged"
    assert fingerprint(options) != fingerprint(options | {"central": "4x4"})
    (tmp_path / "spectra.nii").unlink()
    assert run_job(replace(job, replace=False)).refused
    assert run_job(job).status == "done"


class Fatal:
    """Ends the worker that receives it."""

    def __reduce__(self):
        return os._exit, (1,)


def test_a_local_worker_that_dies_costs_one_scan(tmp_path, data):
    options = {"scan": str(data / "scan.h5"), "settings": {}, "anonymize": False}
    jobs = [Job("a", Fatal(), tmp_path / "a", "", True), Job("b", options, tmp_path / "b", "", True)]
    assert [outcome.status for outcome in run_locally(jobs, 1)] == ["failed", "done"]


def test_a_cluster_survives_a_worker_killed_midway(tmp_path, data):
    (tmp_path / "s.csv").write_text("id,scan\n" + "".join(f"{n},{data}/scan.h5\n" for n in range(4)))
    with cluster(tmp_path, 2, threads=1) as (address, workers):
        study = mrsinode.recon_study(
            tmp_path / "s.csv", tmp_path / "out", scheduler=address, notify=lambda *_: workers[0].kill()
        )
    assert [outcome.status for outcome in study.outcomes] == ["done"] * 4
