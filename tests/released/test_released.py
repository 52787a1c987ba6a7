"""What a release offered still works, and what it stored still opens. `record.py` wrote each folder here."""

import json
import shutil
from dataclasses import replace
from inspect import signature
from pathlib import Path

import nibabel
import numpy as np
import pytest
from typer.main import get_command

import mrsinode
from gadgets.chain.registry import find_gadget
from mrsinode.cli import app, main
from protocols.mrd.files import write_hdf5
from readers.encode_table import read_encode_table
from readers.scans import open_scan
from tests.support.node import running_node
from tests.support.scans import error

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/offered.json"))
WITH_A_NODE = [path for path in RELEASES if (path / "node").is_dir()]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name, autouse=True)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))
    return request.param.name


def samples(path):
    """Those of a NIfTI-MRS file in our sense of frequency, read without mrsinode."""
    return np.asarray(nibabel.load(path).dataobj).conj()


def test_every_name_argument_flag_and_setting_is_still_offered():
    offered, commands = json.loads(Path("offered.json").read_text()), get_command(app).commands
    assert set(offered["names"]) <= set(mrsinode.__all__)
    for name, arguments in offered["arguments"].items():
        now = signature(getattr(mrsinode, name)).parameters
        positional = [key for key, own in now.items() if own.kind is own.POSITIONAL_OR_KEYWORD]
        assert set(arguments) <= set(now) and arguments[: len(positional)] == positional
    for name, flags in offered["flags"].items():
        assert set(flags) <= {flag for own in commands[name].params for flag in own.opts + own.secondary_opts}
    for name, keys in offered["settings"].items():
        assert set(keys) <= set(find_gadget(name).Settings.model_fields)


@pytest.mark.parametrize("scan", ["scan.h5", "spool.mrd", "csi/spectra.nii", "csi/dicom/spectra.dcm"])
def test_scans_spools_and_results_give_the_spectra_that_they_gave(scan):
    assert error(mrsinode.recon(scan).spectra.data[0], samples("csi/spectra.nii")) < 1e-4


def test_a_study_is_taken_up_with_its_chain_config_and_gives_the_same_spectra(stored):
    wanted = samples("study/a/spectra.nii")
    assert main(["batch", "study.csv", "-o", "study"]) == 0
    got = samples("study/a/spectra.nii")
    if stored == "0.1.0":  # it measured what coil phases cancel on a plain mean, which put SLAM's scale off
        assert error(got, wanted) < 0.015
        wanted *= np.sum(got * wanted.conj(), 3, keepdims=True) / np.sum(
            np.abs(wanted) ** 2, 3, keepdims=True
        )
    assert Path("study/a/report.html").exists() and error(got, wanted) < 1e-4


@pytest.mark.parametrize("result", ["csi", "study/a"])
def test_a_result_is_fitted_with_its_water(result):
    fitted = mrsinode.fit(result)
    assert np.linalg.norm(fitted.spectra.water.data) == pytest.approx(
        np.linalg.norm(samples(f"{result}/water.nii"))
    )
    assert any(row["metabolite"] == "NAA" and row["amplitude"] > 0 for row in fitted.table)


@pytest.mark.parametrize("name", ["encodes.json", "encodes.txt"])
def test_an_encode_table_has_its_encodes(name):
    table, wanted = read_encode_table(Path("plan", name)), json.loads(Path("plan/encodes.json").read_text())
    assert np.allclose(table.k, wanted["k"], atol=1e-4) and table.matrix == (6, 4, 1)


@pytest.mark.parametrize("stored", WITH_A_NODE, ids=lambda path: path.name, indirect=True)
def test_a_node_takes_up_its_folder_and_knows_whose_mask_it_had(capsys):
    assert main(["status", "node", "--json"]) == 0
    (session,) = json.loads(capsys.readouterr().out)["sessions"]["recent"]
    assert session["outcome"] == "complete"
    with open_scan(Path("scan.h5")) as source:
        exam = replace(source.header.exam, patient_id="PHANTOM-2", frame_of_reference_uid="2.25.2")
        write_hdf5(Path("other.h5"), replace(source.header, exam=exam), source.readouts())
    with running_node(Path("node"), mask=Path("mask.nii.gz")) as port:
        other = mrsinode.replay("other.h5", f"127.0.0.1:{port}", "other")
        mrsinode.replay("scan.h5", f"127.0.0.1:{port}", "same", method="slam")
    assert any("it has served another examination" in warning for warning in other.warnings)
    (again,) = (own for own in Path("node").glob("*/compartments.nii") if own.parent.name != session["name"])
    assert (
        error(samples(again.with_name("spectra.nii")), samples(f"node/{session['name']}/spectra.nii")) < 1e-4
    )


class Gain(mrsinode.Gadget):
    """Uses all that the first release documented for a gadget."""

    name = "gain"

    class Settings(mrsinode.GadgetSettings):
        factor: float = 1.0

    def on_readout(self, readout):
        if readout.role == "signal" and readout.dwell_s and readout.k is not None:
            readout.data = readout.data * self.settings.factor
        return [readout]

    def on_scan(self, scan):
        (frame,) = scan.slabs[0].frames
        self.run.quality["shots"] = [
            len(frame.data),
            len(frame.k),
            len(frame.repeats),
            scan.slabs[0].grid.size,
        ]
        return scan

    def on_spectra(self, spectra):
        self.run.constants["gain"] = self.run.header.nucleus
        self.run.warn("Doubled.")
        return spectra


def test_a_users_gadget_and_the_gadgetron_chains_still_plug_in():
    from gadgets.gadgetron import chain_xml

    gain = f"{__name__}:Gain"
    chain = ["layout", gain, "whiten", "collect", gain, "ecc", "csi", gain]
    Path("own.toml").write_text(f"gadgets = {json.dumps(chain)}\n[gain]\nfactor = 2\n")
    result = mrsinode.recon("scan.h5", config="own.toml")
    assert error(result.spectra.data[0], 2 * samples("csi/spectra.nii")) < 1e-4
    assert result.summary["quality"]["shots"] == [24] * 4 and result.summary["constants"]["gain"] == "1H"
    assert "Doubled." in result.warnings
    assert main(["gadgetron", "-o", "chains"]) == 0
    assert all(
        Path(f"chains/mrsinode_{mode}.xml").read_text() == chain_xml(mode) for mode in ("connect", "execute")
    )
