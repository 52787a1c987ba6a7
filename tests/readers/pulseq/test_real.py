"""Real scans, with the sequences that they played."""

import hashlib
import json

import ismrmrd
import numpy as np
import pydicom
import pytest
from scipy.ndimage import map_coordinates

import mrsinode
from mrsinode.cli import main
from readers.scans import open_scan
from readers.source import ReadOptions
from tests.support.data import real
from tests.support.pulseq import loaded, quietly


def pair(name):
    return real(f"pulseq/{name}.dat"), real(f"pulseq/{name}.seq")


def test_the_plain_fourier_sum_of_a_converted_gradient_echo_is_the_scanners_image(tmp_path):
    scan, seq = pair("gre")
    assert main(["convert", scan, "--seq", seq, "-o", tmp_path / "gre.h5"]) == 0
    with ismrmrd.File(str(tmp_path / "gre.h5"), "r") as file:
        fov, lines = (
            file["dataset"].header.encoding[0].reconSpace.fieldOfView_mm,
            file["dataset"].acquisitions[:],
        )
    k, data = np.array([line.traj for line in lines]), np.array([line.data for line in lines])
    assert np.ptp(k[..., 0], axis=0).max() == np.ptp(k[..., 1], axis=1).max() == 0  # so the sum is by axis
    u = (np.arange(256) - 127.5) / 256
    read, phase = (np.exp(2j * np.pi * np.outer(u, along)) for along in (k[0, :, 0], k[:, 0, 1]))
    ours = np.linalg.norm(read @ data.transpose(1, 2, 0) @ phase.T, axis=0)
    first, image = lines[0], pydicom.dcmread(real("pulseq/gre.IMA"))
    steps = np.array([first.read_dir, first.phase_dir]) * [[fov.x], [fov.y]]
    mm = np.stack(np.meshgrid(u, u, indexing="ij"), -1).reshape(-1, 2) @ steps + first.position
    columns, rows = np.reshape(image.ImageOrientationPatient, (2, 3)) @ (mm - image.ImagePositionPatient).T
    theirs = map_coordinates(
        image.pixel_array.astype(float), np.array([rows, columns]) / image.PixelSpacing[0], order=1
    )
    assert np.corrcoef(theirs, ours.ravel())[0, 1] >= 0.99
    assert max(np.corrcoef(theirs, np.flip(ours, axis).ravel())[0, 1] for axis in (0, 1)) < 0.95
    with pytest.raises(mrsinode.InputError, match="imaging scan"):
        mrsinode.recon(tmp_path / "gre.h5")


def test_k_and_times_are_pypulseqs():
    scan, seq = pair("gre")
    with quietly():
        k, _, excitations, _, times = loaded(seq).calculate_kspace()
    with open_scan(scan, ReadOptions(seq=seq)) as source:
        readouts = list(source.readouts())
    np.testing.assert_allclose(
        np.vstack([r.k for r in readouts])[:, :2], k.T[:, :2] * [0.256, -0.256], atol=2e-3
    )
    np.testing.assert_allclose(
        [r.user_float[0] / 1e3 for r in readouts], times[::256] - excitations, atol=1e-8
    )
    assert (source.header.repetition_time_ms, source.header.flip_angle_deg) == (12.45, 10)


@pytest.mark.parametrize(("name", "dwell_us", "start_ms"), [("fid", 31.25, 30.016), ("press", 62.5, -0.019)])
def test_spectra_have_their_true_dwell_and_a_converted_file_needs_no_sequence(
    name, dwell_us, start_ms, tmp_path
):
    scan, seq = pair(name)
    result = mrsinode.recon(scan, seq=seq.parent)
    assert result.spectra.dwell_s == pytest.approx(dwell_us * 1e-6)
    assert result.spectra.start_s == pytest.approx(start_ms * 1e-3, abs=1e-6)
    mrsinode.convert(scan, tmp_path / "with.mrd", seq=seq)
    mrsinode.convert(scan, tmp_path / "without.h5")
    for again in (mrsinode.recon(tmp_path / "with.mrd"), mrsinode.recon(tmp_path / "without.h5", seq=seq)):
        np.testing.assert_array_equal(again.spectra.data, result.spectra.data)
        np.testing.assert_array_equal(again.spectra.times, result.spectra.times)
        assert (again.warnings, again.summary["scan"]) == (result.warnings, result.summary["scan"])


def test_the_echo_of_press_is_where_its_pulses_put_it_and_the_summary_has_its_checksum(tmp_path):
    scan, seq = pair("press")
    with open_scan(scan, ReadOptions(seq=seq)) as source:
        (readout,) = source.readouts()
        top = np.convolve(np.abs(readout.data[0]), np.ones(21), "same").argmax()
    assert abs(top - readout.discard[0]) < 8 and source.header.fov_mm == (20, 30, 40)
    assert main(["recon", scan, "--seq", seq, "-o", tmp_path / "out"]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert hashlib.sha256(seq.read_bytes()).hexdigest() in json.dumps(summary["inputs"])
    assert summary["constants"]["sequence_signature"] == "e505370dd8e14d125ee70fdf10dd441b"
    assert any("PRESS at TE 119.98 ms" in warning for warning in summary["warnings"])


def test_a_scan_says_what_it_needs_and_refuses_another_sequence(tmp_path):
    scan, _ = pair("fid")
    facts = mrsinode.info(scan)
    assert (facts["kind"], facts["echo_time_ms"], facts["dwell_us"]) == ("pulseq", None, None)
    assert "5caad2dc77321c47fe1cf56d9ef581b9" in facts["warnings"][0]
    for seq, words in (
        (None, r"Pulseq scan.*5caad2dc.*--seq"),
        (pair("press")[1], r"press.seq is another sequence"),
        (tmp_path, r"No sequence in"),
        (tmp_path / "absent.seq", "Check the path"),
        (scan, "not a Pulseq file"),
    ):
        with pytest.raises(mrsinode.InputError, match=words):
            mrsinode.recon(scan, seq=seq)
    with pytest.raises(mrsinode.InputError, match="not made by a Pulseq sequence"):
        mrsinode.info(real("siemens/slaser-vb17-water.dat"), seq=pair("fid")[1])
    with pytest.raises(mrsinode.InputError, match="contradicts the sequence"):
        mrsinode.info(scan, seq=pair("fid")[1], dwell_us=10)


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(" \n", "\n").rstrip().encode(),
        lambda text: text.partition("\n[SIGNATURE]")[0].encode(),
    ],
)
def test_a_file_as_an_editor_saved_it_is_found_in_a_folder(resave, tmp_path):
    scan, seq = pair("fid")
    (tmp_path / "below").mkdir()
    (tmp_path / "a.seq").write_bytes(b"\xff\0 not a sequence")
    (tmp_path / "below" / "Renamed.SEQ").write_bytes(resave(seq.read_text()))
    assert mrsinode.info(scan, seq=tmp_path)["dwell_us"] == 31.25


def test_an_edited_file_is_refused_though_it_keeps_its_signature(tmp_path):
    scan, seq = pair("fid")
    (tmp_path / "fid.seq").write_text(seq.read_text().replace("31250", "31200"))
    for given in (tmp_path, tmp_path / "fid.seq"):
        with pytest.raises(mrsinode.InputError, match="does not match its own signature"):
            mrsinode.info(scan, seq=given)
