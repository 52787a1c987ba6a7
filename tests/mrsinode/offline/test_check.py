"""`check`: the printed settings must put a raw scan where its export is."""

import re

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import mrsinode
from mrsinode.cli import main
from tests.support.data import real
from tests.support.scans import error
from tests.support.twix import write_twix
from tests.support.twix_csi import DWELL_S, complex_noise, csi_lines, csi_measurement

T = np.arange(64) * DWELL_S
WHOLE_BAND = {"sSpecPara.ucRemoveOversampling": "0x0"}


def bottles(shape, seed=0):
    """Two lines, each with an uneven map of its own."""
    maps = gaussian_filter(
        np.random.default_rng(seed).random((*shape, 2)) ** 8, (0.8, 0.8, 0.8, 0), mode="wrap"
    )
    return maps @ np.exp(np.outer(2j * np.pi * np.array([-300, 500]) - 200, T))


def raw(path, fids, keys=None, **options):
    lines = csi_lines(fids, **options)
    return write_twix(path, csi_measurement(fids.shape[:3], lines, WHOLE_BAND | (keys or {})))


def exported(folder, fids, **settings):
    """As a scanner leaves it: another phase in each voxel, and noise of its own."""
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random((*fids.shape[:3], 1))) if not settings else 1
    noisy = fids * phases + 0.01 * np.abs(fids).max() * complex_noise(fids.shape)
    mrsinode.recon(raw(folder / "true.dat", noisy), settings=settings).save(folder / "export")
    return folder / "export" / "dicom" / "spectra.dcm"


def said(capsys, scan, export):
    assert main(["check", scan, "--against", export]) == 0
    text = capsys.readouterr().out
    return text, dict(re.findall(r"--set (\S+?)=(\S+)", text))


@pytest.mark.parametrize(
    ("shape", "spoil", "options"),
    [
        ((8, 6, 1), lambda fids: fids[::-1], {}),
        ((8, 6, 1), lambda fids: np.roll(fids, 1, 0), {}),
        ((8, 6, 1), lambda fids: np.roll(fids[:, ::-1], -1, 1), {}),
        ((8, 6, 1), lambda fids: np.roll(fids, 4, 0), {}),
        ((8, 6, 1), lambda fids: fids, {"half_voxel": False}),
        ((8, 6, 1), lambda fids: fids[::-1], {"names": ("Lin", "Seg", "Par")}),
        ((8, 8, 1), lambda fids: fids.swapaxes(0, 1), {}),
        ((6, 5, 4), lambda fids: np.roll(fids[:, :, ::-1], 1, 2), {}),
        ((1, 9, 1), lambda fids: fids[:, ::-1], {}),
    ],
    ids=["flip", "shift", "both", "half the FOV", "half a voxel", "counters", "transposed", "3D", "1D"],
)
def test_the_printed_settings_mend_the_scan(tmp_path, capsys, shape, spoil, options):
    truth = bottles(shape)
    scan, export = raw(tmp_path / "scan.dat", spoil(truth), **options), exported(tmp_path, truth)
    text, settings = said(capsys, scan, export)
    assert "agree" not in text
    result = mrsinode.recon(scan, settings=settings)
    assert error(np.abs(result.spectra.data[0]), np.abs(truth)) < 0.02
    assert not any("confirmed" in warning for warning in result.warnings)
    assert mrsinode.check(scan, export, settings=settings).verdict == "agree"


def test_wrong_settings_of_the_users_own_are_undone(tmp_path):
    truth, wrong = bottles((8, 8, 1)), {"layout.axes": "phase,read", "layout.shift": "1,0,0"}
    scan = raw(tmp_path / "scan.dat", truth)
    found = mrsinode.check(scan, exported(tmp_path, truth), settings=wrong)
    assert (
        error(np.abs(mrsinode.recon(scan, settings=wrong | found.settings).spectra.data[0]), np.abs(truth))
        < 0.02
    )


def test_a_filtered_and_interpolated_export_agrees(tmp_path, capsys):
    truth = bottles((12, 10, 1))
    export = exported(tmp_path, truth, **{"csi.matrix": "16x16", "csi.filter": "hamming"})
    text, settings = said(capsys, raw(tmp_path / "scan.dat", truth), export)
    assert "agree" in text and settings == {"layout.flip": "phase,slice"}


def test_one_bottle_off_centre_is_enough(tmp_path):
    truth = np.zeros((12, 10, 1, 64), complex)
    truth[9, 2, 0] = np.exp(-200 * T)
    assert mrsinode.check(raw(tmp_path / "scan.dat", truth), exported(tmp_path, truth)).verdict == "agree"


@pytest.mark.parametrize(
    ("symmetric", "doubt"),
    [(lambda f: f + f[::-1], "along read."), (lambda f: 0 * f + f[0, 0], "read or phase")],
)
def test_a_symmetric_object_cannot_tell(tmp_path, capsys, symmetric, doubt):
    truth = symmetric(bottles((8, 6, 1)))
    text, settings = said(capsys, raw(tmp_path / "scan.dat", truth), exported(tmp_path, truth))
    assert "too symmetric" in text and doubt in text and not settings


def test_the_export_of_another_object_is_refused(tmp_path, capsys):
    scan, export = (
        raw(tmp_path / "scan.dat", bottles((16, 12, 1))),
        exported(tmp_path, bottles((16, 12, 1), 5)),
    )
    assert main(["check", scan, "--against", export]) == 2
    assert "same scan" in capsys.readouterr().err


def test_the_real_ring_scan_shows_its_flip_about_the_isocentre(tmp_path):
    scan = real("siemens/rings-7t.dat")
    mrsinode.recon(scan, settings={"layout.flip": "phase"}).save(tmp_path / "export")
    found = mrsinode.check(scan, tmp_path / "export" / "spectra.nii")
    assert (found.verdict, found.settings) == ("differ", {"layout.flip": "phase"})


def test_a_real_single_voxel_agrees_with_its_own_export_only(capsys):
    scan = real("siemens/slaser-vb17-water.dat")
    assert "agree" in said(capsys, scan, real("siemens/slaser-vb17-water.dcm"))[0]
    assert main(["check", scan, "--against", real("siemens/press-vd13.IMA")]) == 2
