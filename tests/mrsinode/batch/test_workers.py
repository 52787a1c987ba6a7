"""Workers that start elsewhere, and workers that are killed while they write."""

import json
import os
from pathlib import Path

import pytest

import mrsinode
from gadgets.quantify.settings import prior_text
from mrsinode.offline.simulation import write_simulation
from tests.support.cluster import cluster
from tests.support.scans import small_brain

# Scales by the number in a file. If there is a file `fatal`, it kills its process once DICOM is staged.
GADGET = """
import os, signal
from pathlib import Path
import mrsinode
from mrsinode.results import result

def write(path, *rest, real=result.write_spectra):
    if Path("fatal").exists():
        Path("fatal").rename("staged")
        Path("staged").write_text(str(len(list(path.parent.glob("dicom/*.dcm")))))
        os.kill(os.getpid(), signal.SIGKILL)
    real(path, *rest)

class Gain(mrsinode.Gadget):
    name = "gain"

    def on_spectra(self, spectra):
        result.write_spectra = write
        self.run.warn("Gain " + Path("gain.txt").read_text() + "VERSION")
        return spectra
"""
CHAIN = 'gadgets = ["layout", "collect", "slam", "own_gain:Gain"]\n'


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    write_simulation(small_brain(channels=1, water=False), folder)
    (folder / "s.csv").write_text("id,scan,mask\na,scan.h5,mask.nii.gz\n")
    return folder


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    home = tmp_path_factory.mktemp("worker")
    (home / "prior.toml").write_text("not the client's")
    (home / "workers.toml").write_text(prior_text("brain-1h"))
    with cluster(home, 1, threads=2) as (address, _):
        yield address


@pytest.fixture
def run(data, tmp_path, monkeypatch):
    """Runs the study from a folder that has a gadget, with its config in another."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("own_gain.py").write_text(GADGET)
    Path("gain.txt").write_text("2")
    Path("configs").mkdir()

    def run_study(config, folder="out", **options):
        Path("configs/c.toml").write_text(config)
        return mrsinode.recon_study(data / "s.csv", folder, config="configs/c.toml", **options).outcomes[0]

    return run_study


def summary(folder="out"):
    return json.loads(Path(folder, "a/summary.json").read_bytes())


def test_a_relative_prior_is_the_same_file_on_a_cluster(run, elsewhere):
    Path("prior.toml").write_text(prior_text("brain-1h"))
    config = '[fit]\npreset = "prior.toml"\n'
    assert run(config, "local").status == run(config, scheduler=elsewhere).status == "done"
    assert [summary()[key] for key in ("inputs", "settings")] == [
        summary("local")[key] for key in ("inputs", "settings")
    ]
    assert run(config, "local", scheduler=elsewhere).status == "unchanged"


def test_a_prior_in_the_worker_s_own_folder_is_found(run, elsewhere):
    assert run('[fit]\npreset = "workers.toml"\n', scheduler=elsewhere).status == "done"


def test_a_worker_runs_the_client_s_gadget_as_it_is_now(run, elsewhere):
    for version in ("a", "bb"):
        Path("own_gain.py").write_text(GADGET.replace("VERSION", version))
        assert run(CHAIN, scheduler=elsewhere, overwrite=True).status == "done"
        assert f"Gain 2{version}" in summary()["warnings"]
    Path("own_gain.py").unlink()
    outcome = run(CHAIN, scheduler=elsewhere)
    assert outcome.refused and "own_gain" in outcome.message and "Dask worker" in outcome.message


def test_a_killed_local_worker_leaves_nothing_by_the_time_it_is_reported(run):
    Path("fatal").touch()
    left = []
    outcome = run(CHAIN, notify=lambda *_: left.extend(os.listdir("out")))
    assert "died" in outcome.message and int(Path("staged").read_text()) > 0
    assert left == ["batch.json"]


def test_a_killed_dask_worker_leaves_nothing(run, data):
    Path("fatal").touch()
    with cluster(data, 2, threads=2) as (address, _):
        assert run(CHAIN, scheduler=address).status == "done"
    assert int(Path("staged").read_text()) > 0
    assert not list(Path("out").rglob(".*"))
