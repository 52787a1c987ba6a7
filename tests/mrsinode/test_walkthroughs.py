"""The walk-throughs' commands run as written, and give what their text says."""

import csv
import json
import re
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

import mrsinode
from mrsinode.inline.console.routes import PAGE
from readers.encode_table import read_encode_table
from recon_core.model.geometry import transform
from recon_core.phantoms import brain, presets
from recon_core.phantoms.head import LESION, synthetic_head
from tests.support.console import ask, drawing, unpacked_board
from tests.support.examination import until
from tests.support.manual import DOCS, blocks, commands, printed_until, run, started, steps

NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def close_to(written):
    """To within the last digit of a decimal; a whole number must be exact."""
    decimals = len(written.partition(".")[2])
    return pytest.approx(float(written), abs=1.01 * 10.0**-decimals if decimals else 0)


def assert_shown(block, printed):
    """Each line of the block was printed, with anything in the place of an ellipsis."""
    for line in block.splitlines():
        words, numbers = NUMBER.split(line)[::2], NUMBER.findall(line)
        pattern = NUMBER.pattern.join(map(re.escape, words)).replace("…", ".*")
        assert (found := re.search(f"^{pattern}$", printed, re.M)), f"{line}\nis not in\n{printed}"
        assert list(map(float, found.groups())) == list(map(close_to, numbers)), found[0]


def follow(step):
    printed = "".join(run(words) for block in blocks(step, "sh") for words in commands(block))
    for block in blocks(step, "text"):
        assert_shown(block, printed)
    for path in re.findall(r"`([a-z]+[/.][\w.]+)`", step):
        assert Path(path).exists() or path in ("summary.json", "results.csv"), path
    return printed


def table(step):
    rows = [line.strip("|").split("|") for line in step.splitlines() if line.startswith("|")][2:]
    assert rows
    return rows


def levels(folder):
    with open(f"{folder}/results.csv", encoding="utf-8-sig") as file:
        return {(row["name"], row["metabolite"]): row for row in csv.DictReader(file)}


def test_from_a_file_to_metabolite_levels():
    step = steps("walk-file.md")
    follow(step[1])
    follow(step[2])
    naa, cho = (nibabel.load(f"csi/maps/integral_{name}.nii").get_fdata() for name in ("NAA", "Cho"))
    true_naa, _, true_cho, *_ = np.moveaxis(nibabel.load("sim/truth.nii.gz").get_fdata(), -1, 0)
    tumour, healthy = true_cho > 4, true_naa > 10
    assert naa[tumour].mean() < 0.7 * naa[healthy].mean() and cho[tumour].mean() > 1.3 * cho[healthy].mean()

    warnings = re.findall("warning.*", follow(step[3]))
    assert len(warnings) == 2 and sum("scalp" in warning for warning in warnings) == 1
    assert "warning" not in follow(step[4])

    follow(step[5])
    found = levels("levels")
    for name, ratio, *written, truth in table(step[5]):
        row = found[name, ratio]
        figures = [float(row[key]) for key in ("amplitude", "crlb_percent", "uncertainty_percent")]
        assert figures == list(map(close_to, written)) and not row["flag"]
        over, under = (brain.CONCENTRATIONS[own[1:]][name == "tumour"] for own in ratio.split("/"))
        assert over / under == close_to(truth)
        assert abs(over / under / figures[0] - 1) < 2 * figures[2] / 100
    assert found["scalp", "tNAA"]["flag"] == found["other", "tNAA"]["flag"] == "not tissue"


def approve_the_tumour(url, examination):
    """What the page asks of the node. The clicks themselves are in the console's tests."""
    address, anatomy = f"/api/examinations/{examination['name']}", examination["anatomies"][0]
    opened = ask(url, f"{address}/board", {"anatomy": anatomy["digest"], "mask": anatomy["proposal"]})
    about, _, drawn, _ = unpacked_board(opened.body)
    assert [label["name"] for label in about["labels"]] == ["brain", "scalp"]
    head = synthetic_head().labels
    centre = transform(head.affine, np.argwhere(head.data == LESION)).mean(axis=0)
    assert centre[0] > 10 and centre[1] < -10  # left and frontal
    offset = transform(np.array(about["affine"]), np.moveaxis(np.indices(drawn.shape), 0, -1)) - centre
    drawn[(np.hypot(offset[..., 0], offset[..., 1]) < 19) & (np.abs(offset[..., 2]) < 10)] = 3
    labels = [*about["labels"], {"value": 3, "name": "tumour"}]
    drawn = drawing(anatomy["digest"], drawn, labels)
    question = {"drawing": drawn, "slab": examination["scans"][0]["slab"], "method": "slam-star"}
    full, few = (
        row["own"]
        for encodes in ("16x16", "6x6")
        for row in ask(url, f"{address}/forecast", question | {"encodes": encodes}).json["rows"]
        if row["name"] == "tumour"
    )
    assert full > 0.95 and few < 0.8
    answer = ask(url, f"{address}/approve", drawn)
    assert answer.status == 200, answer.body


def cho_over_naa(fid, ppm):
    spectrum = np.abs(np.fft.fftshift(np.fft.fft(fid)))
    return spectrum[np.abs(ppm - 3.21) < 0.08].max() / spectrum[np.abs(ppm - 2.01) < 0.08].max()


def archived():
    return b"".join(file.read_bytes() for file in Path("mrsinode-demo/pacs").glob("*.dcm"))


def test_an_examination_at_the_console():
    step = steps("walk-inline.md")
    page = (PAGE / "index.html").read_text("utf-8")
    controls = re.findall(r"\*\*(.*?)\*\*", step[2] + step[3])
    assert controls and [name for name in controls if f">{name}" not in page] == []

    (words,) = commands(blocks(step[1], "sh")[0])
    with started([*words, "--scan-seconds", "0"]) as demo:
        printed = printed_until(demo, "Ctrl-C")
        assert_shown(blocks(step[1], "text")[0], printed)
        url = re.search(r"Console on (\S+)", printed)[1]
        examination = ask(url, "/api/state").json["examination"]
        assert [scan["kind"] for scan in examination["scans"]] == ["grid", "water", "noise"]
        first = examination["scans"][0]
        assert (first["method"], first["errors"]) == ("slam-star", [])

        approve_the_tumour(url, examination)
        again = Path("mrsinode-demo/node", ask(url, f"/api/scans/{first['name']}/again", {}).json["scan"])
        until((again / "summary.json").exists)
        uids = [
            pydicom.dcmread(file).SOPInstanceUID.encode()
            for folder in (again, again.with_name(first["name"]))
            for file in folder.glob("dicom/spectra*")
        ]
        assert len(uids) == 4 + 3 and uids[0] not in archived()
        until(lambda: ask(url, f"/api/scans/{again.name}/send", {}).status == 200)
        until(lambda: all(uid in archived() for uid in uids))
    names = [own["name"] for own in json.loads((again / "summary.json").read_bytes())["compartments"]]
    spectra = mrsinode.recon(again / "spectra.nii").spectra
    fids = dict(zip(names, spectra.fids[:, 0], strict=True))
    assert cho_over_naa(fids["tumour"], spectra.ppm()) > 1 > cho_over_naa(fids["brain"], spectra.ppm())


def test_a_node_of_ones_own():
    step = steps("walk-inline.md")
    simulating, serving = commands(blocks(step[4], "sh")[0])
    run(simulating)
    with started([*serving, "--port", "0"]) as node:  # 9002 may be taken
        listening = printed_until(node, "Listening")
        step = {n: text.replace("127.0.0.1:9002", listening.split()[-1]) for n, text in step.items()}
        assert_shown(blocks(step[4], "text")[0], listening)
        assert "warning" not in follow(step[4].partition("Leave it running")[2])
        (first,) = Path("results").glob("*/spectra.nii")
        follow(step[5])
        follow(step[6])
    counts = [len(list(Path(own).glob("dicom/spectra*"))) for own in ("replayed", "replayed-next")]
    assert counts == [4, 1] and len(list(Path("results/spool").glob("*.mrd"))) == 2
    offline = mrsinode.recon("sim/scan.h5", mask="sim/mask.nii.gz").spectra.data[0]
    inline = np.asarray(nibabel.load(first).dataobj)[0, 0, 0].T.conj()
    assert np.linalg.norm(inline - offline) < 1e-4 * np.linalg.norm(offline)


def test_an_fslam_scan():
    step = steps("walk-fslam.md")
    for number in step:
        follow(step[number])
    played = mrsinode.info("scanned/scan.h5")["readouts"]["signal"]
    assert played == read_encode_table(Path("plan/encodes.json")).repeats.sum() == 6 * 64

    scan = presets.cardiac(k=np.zeros((1, 3)))
    heart, coil = scan.mask.data == 1, scan.sens.data[..., 0]
    seen = {own.name: abs((own.amplitude * coil)[heart].mean()) for own in scan.phantom.species}
    truths = {"PCr": seen["PCr"], "PCr/ATP uncorrected": seen["PCr"] / seen["gATP"]}
    for name, *written, truth in table(step[5]):
        central, planned = rows = [levels(folder)["heart", name] for folder in ("central", "planned")]
        assert [float(row["amplitude"]) for row in rows] == list(map(close_to, written))
        assert truths[name] == close_to(truth) and not central["flag"] and not planned["flag"]


def test_the_pictures_are_small():
    sizes = {path.name: path.stat().st_size for path in DOCS.glob("img/walk-*")}
    assert sizes and max(sizes.values()) < 150_000, sizes
