"""The command line as a user meets it."""

import hashlib
import json
import subprocess
import sys
from dataclasses import replace

import pytest

import mrsinode
from mrsinode.cli import main
from mrsinode.offline.simulation import write_simulation
from protocols.mrd.files import write_hdf5
from tests.support.scans import error, small_brain


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    return {role: folder / name for role, name in write_simulation(small_brain(), folder).items()}


def test_the_summary_records_inputs_settings_and_outputs(files, tmp_path):
    assert (
        main(
            ["recon", files["scan"], "-o", tmp_path, "--mask", files["mask"], "--set", "slam.threshold=0,03"]
        )
        == 0
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["inputs"][0]["sha256"] == hashlib.sha256(files["scan"].read_bytes()).hexdigest()
    assert summary["settings"]["slam-star"]["threshold"] == 0.03
    assert [c["name"] for c in summary["compartments"]] == ["other", "brain", "tumour", "scalp"]
    assert sorted(summary["outputs"]) == sorted(
        str(p.relative_to(tmp_path)) for p in tmp_path.rglob("*") if p.is_file()
    )


def test_results_are_replaced_only_on_request_and_other_files_never(files, tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert main(["recon", files["scan"], "-o", tmp_path, "--mask", files["mask"]]) == 0
    (tmp_path / "dicom" / "mine.dcm").write_text("mine")
    assert main(["recon", files["scan"], "-o", tmp_path]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(["recon", files["scan"], "-o", tmp_path, "--overwrite"]) == 0
    assert not list(tmp_path.glob("dicom/*label*")) and not list(tmp_path.glob(".*"))
    assert (tmp_path / "notes.txt").read_text() == (tmp_path / "dicom" / "mine.dcm").read_text() == "mine"


def test_a_failure_while_writing_leaves_things_as_they_were(files, tmp_path, monkeypatch):
    result = mrsinode.recon(files["scan"])
    result.save(tmp_path / "old")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("mrsinode.results.result.recon_page", full)
    for name in ("old", "new"):
        assert main(["recon", files["scan"], "-o", tmp_path / name, "--overwrite"]) == 1
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before
    assert [path.name for path in tmp_path.iterdir()] == ["old"]


def test_references_in_files_of_their_own_give_the_same_result(files, tmp_path):
    scan = small_brain()
    for role in ("signal", "water", "noise"):
        write_hdf5(
            tmp_path / role, scan.header, (replace(r, flags=0) for r in scan.readouts() if r.role == role)
        )
    apart = mrsinode.recon(tmp_path / "signal", water=tmp_path / "water", noise=tmp_path / "noise")
    assert error(apart.spectra.data, mrsinode.recon(files["scan"]).spectra.data) < 1e-6 and not apart.warnings
    write_hdf5(tmp_path / "other", replace(scan.header, fov_mm=(100.0, 100.0, 15.0)), scan.readouts())
    with pytest.raises(mrsinode.InputError, match=r"other.*field of view"):
        mrsinode.recon(tmp_path / "signal", water=tmp_path / "other")


def test_info_and_convert(files, tmp_path, capsys):
    assert (
        main(
            [
                "convert",
                files["scan"],
                "-o",
                tmp_path / "scan.mrd",
                "--frequency-mhz",
                "49,9",
                "--nucleus",
                "p31",
            ]
        )
        == 0
    )
    assert main(["convert", files["scan"], "-o", tmp_path / "scan.mrd"]) == 2
    capsys.readouterr()
    assert main(["info", tmp_path / "scan.mrd", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["nucleus"], facts["frequency_hz"], facts["matrix"]) == ("31P", 49.9e6, [12, 14, 1])
    assert facts["readouts"] == {"noise": 4, "water": 168, "signal": 168}


@pytest.mark.parametrize(
    "arguments",
    [
        ["--central", "40x40"],
        ["--central", "five"],
        ["--set", "csi.size=3"],
        ["--set", "csi"],
        ["--method", "slam"],
        ["--mask", "absent.nii"],
        ["--water", "."],
        ["--config", __file__],
        ["--dwell-us", "fast"],
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(files, tmp_path, capsys, monkeypatch, arguments):
    monkeypatch.chdir(files["scan"].parent)  # as "." is searched for DICOM
    assert main(["recon", files["scan"], "-o", tmp_path / "out", *arguments]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1 and not list(tmp_path.iterdir())


def test_a_gadget_of_ones_own_plugs_in(files, tmp_path, monkeypatch):
    (tmp_path / "gain.py").write_text(
        "import dataclasses, mrsinode\n"
        "class Gain(mrsinode.Gadget):\n"
        "    name = 'gain'\n"
        "    class Settings(mrsinode.GadgetSettings):\n"
        "        factor: float = 1\n"
        "    def on_spectra(self, spectra):\n"
        "        return dataclasses.replace(spectra, data=spectra.data * self.settings.factor)\n"
    )
    (tmp_path / "chain.toml").write_text(
        'gadgets = ["layout", "whiten", "collect", "ecc", "csi", "gain:Gain"]\n[gain]\nfactor = 2'
    )
    monkeypatch.syspath_prepend(tmp_path)
    doubled = mrsinode.recon(files["scan"], config=tmp_path / "chain.toml")
    assert error(doubled.spectra.data, 2 * mrsinode.recon(files["scan"]).spectra.data) < 1e-6


def test_help_imports_nothing_heavy():
    code = "import sys; from mrsinode.cli import main; main(['--help']); assert 'numpy' not in sys.modules"
    assert "not a medical device" in " ".join(
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )


def test_csi_loads_none_of_scipys_numerics(files, tmp_path):
    """They would add a fifth of a second to each command."""
    words = ["recon", str(files["scan"]), "-o", str(tmp_path)]
    code = f"import sys; from mrsinode.cli import main; assert main({words!r}) == 0; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "recon_core.fourier.csi" in loaded
    assert not {"scipy.fft", "scipy.linalg", "scipy.ndimage", "scipy.special"} & set(loaded)
