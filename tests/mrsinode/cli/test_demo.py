"""The demo, on a coarser phantom and matrix to save time. `.ci/run` runs it at its full size."""

import csv
import html
import json
import re
import shlex
from pathlib import Path
from unittest.mock import Mock

import nibabel
import numpy as np
import pytest

from mrsinode.cli import main
from mrsinode.demo.reconstructions import reconstructions
from recon_core.errors import InputError
from tests.support.dicom import assert_valid

SMALL = {
    "MATRIX": (18, 18, 1),
    "PHANTOM_SHAPE": (54, 54, 1),
    "POINTS": 512,
    "CHANNELS": 2,
    "HEAD_VOXEL_MM": 4.0,
}


def table(folder):
    with Path(folder, "results.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_the_demo_sets_the_fitted_tumour_and_brain_beside_the_truth(tmp_path, capsys, monkeypatch):
    for name, value in SMALL.items():
        monkeypatch.setattr(f"mrsinode.demo.scan.{name}", value)
    assert main(["demo", "-o", tmp_path]) == 0
    monkeypatch.chdir(tmp_path)
    said, page = capsys.readouterr(), html.unescape(Path("index.html").read_text("utf-8"))
    paths = re.findall(r": +(\S+\.html)", said.out)
    assert paths[0] == str(tmp_path / "index.html") and str(tmp_path / "slam-star" / "report.html") in paths
    assert "simulated" in said.out and "simulated" in page and "not a medical device" in page

    slim = {(row["label"], row["metabolite"]): row for row in table("slim")}
    for name, tumour_over_brain in (("tNAA", (0.3, 0.7)), ("tCho", (1.5, 2.8))):
        cells = re.findall(r"\d+\.\d+", re.search(rf"^{name} .*", said.out, re.M)[0])
        levels = np.array(cells, float).reshape(2, 3)  # tumour and brain, by truth, SLIM and CSI
        assert all(f"<td>{cell} " in page for cell in cells)
        assert levels[:, 1] == pytest.approx([float(slim[n, name]["amplitude"]) for n in "21"], abs=0.006)
        assert levels == pytest.approx(levels[:, [0, 0, 0]], rel=0.25)
        assert tumour_over_brain[0] < levels[0, 1] / levels[1, 1] < tumour_over_brain[1]

    summaries = {n: json.loads(Path(n, "summary.json").read_bytes()) for n in ("slim", "csi", "slam-star")}
    quality = summaries["slam-star"]["quality"]
    assert quality["encodes_acquired"] == 6 * quality["encodes_used"]
    shown = summaries["slim"]["warnings"] + summaries["csi"]["warnings"]
    assert ('class="warnings"' in page) == bool(shown) and all(own in said.err for own in shown)
    assert all(own in page for summary in summaries.values() for own in summary["warnings"])
    for path in Path().glob("*/dicom*/spectra*.dcm"):
        assert_valid(path)

    # fit.tissue_only: the voxels that are at least half brain or tumour, and their compartments.
    assert [slim[n, "tNAA"]["flag"] for n in "0123"] == ["not tissue", "", "", "not tissue"]
    tissue = np.isin(nibabel.load("mask.nii.gz").get_fdata(), (1, 2)).reshape(18, 3, 18, 3).mean(axis=(1, 3))
    fitted = {(int(row["x"]), int(row["y"])) for row in table("csi") if row["flag"] != "not tissue"}
    assert fitted == set(map(tuple, np.argwhere(tissue >= 0.5).tolist()))
    assert summaries["csi"]["quality"]["fit_spectra"] == len(fitted)
    assert main(["recon", "scan.h5", "-o", "no", "--fit", "brain-lcm", "--set", "fit.tissue_only=true"]) == 2
    assert "Give --mask" in capsys.readouterr().err

    assert main(["demo", "-o", tmp_path]) == 2

    # The page's commands ask for what the demo did.
    monkeypatch.setattr("mrsinode.recon", recon := Mock(side_effect=InputError("Seen.")))
    commands = re.findall("<code>mrsinode (.*?)</code>", page)
    for plan, command in zip(reconstructions(SMALL["MATRIX"]), commands, strict=True):
        assert main(shlex.split(command)) == 2
        typed = recon.call_args.kwargs
        with pytest.raises(InputError):
            plan.run(Path())
        assert all(typed[key] in (value, [value]) for key, value in recon.call_args.kwargs.items())
