"""Where raw CSI lands, judged by a scanner's own image and by the gradients in real readout headers."""

import struct
from functools import cache

import numpy as np
import pydicom
import pytest
from scipy.ndimage import map_coordinates, uniform_filter
from scipy.spatial.transform import Rotation

import mrsinode
from mrsinode.cli import main
from readers.scans import open_scan
from tests.support.converted import write_converted
from tests.support.data import real
from tests.support.node import inline_samples
from tests.support.scans import error
from tests.support.twix import PLAIN, SLICE, Line, vector_keys, write_twix
from tests.support.twix_csi import csi_lines, csi_measurement, phantom

N = 32
DECAY = np.exp(-np.arange(64) / 8)
WHOLE_BAND = {"sSpecPara.ucRemoveOversampling": "0x0"}


@cache
def gradient_echo():
    """(line, channel, sample)."""
    with open_scan(real("pulseq/gre.dat")) as source:
        return np.array([readout.data for readout in source.readouts()])


def gradient_echo_lines(names):
    """The centre of a real gradient echo's k-space, each sample made a FID, with the product's half voxel."""
    kspace, steps = gradient_echo(), np.arange(N) - N // 2
    return [
        Line(
            kspace[128 + y, :, 128 + x, None] * DECAY * np.exp(-2j * np.pi * (x + y) * 0.5 / N),
            dict(zip(names, (x + N // 2, y + N // 2), strict=True)),
        )
        for y in steps
        for x in steps
    ]


def gradient_echo_as_csi(folder, version="ve"):
    keys = {
        f"{SLICE}.{key}": value
        for key, value in (("dReadoutFOV", 256), ("dPhaseFOV", 256), ("dThickness", 3))
    }
    keys |= vector_keys(f"{SLICE}.sNormal.d", (1, 0, 0)) | {f"{SLICE}.dInPlaneRot": 0}
    keys |= vector_keys(f"{SLICE}.sPosition.d", (9.2978211, -4.95883792, 0)) | WHOLE_BAND
    lines = gradient_echo_lines(("Seg", "Lin") if version == "ve" else ("Lin", "Phs"))
    return write_twix(folder / "gre.dat", csi_measurement((N, N, 1), lines, keys), version=version)


def correlation_with_the_scanners_image(spectra):
    image = pydicom.dcmread(real("pulseq/gre.IMA"))
    voxels = np.argwhere(np.ones(spectra.grid.shape))
    offsets_mm = (
        voxels @ spectra.grid.affine[:3, :3].T + spectra.grid.affine[:3, 3] - image.ImagePositionPatient
    )
    columns, rows = np.reshape(image.ImageOrientationPatient, (2, 3)) @ offsets_mm.T / image.PixelSpacing[0]
    theirs = map_coordinates(uniform_filter(image.pixel_array.astype(float), 7), [rows, columns], order=1)
    return np.corrcoef(theirs, np.abs(spectra.data[0, ..., 0]).ravel())[0, 1]


@pytest.mark.parametrize("version", ["vb", "ve"])
def test_real_k_space_gives_the_scanners_image(tmp_path, version):
    scan = gradient_echo_as_csi(tmp_path, version)
    assert correlation_with_the_scanners_image(mrsinode.recon(scan).spectra) >= 0.98
    for wrong in ({"layout.flip": "none"}, {"layout.shift": "1,0,0"}, {"layout.shift": "0,-1,0"}):
        assert correlation_with_the_scanners_image(mrsinode.recon(scan, settings=wrong).spectra) < 0.98


def test_a_converters_stream_of_it_gives_the_same_offline_and_inline(tmp_path):
    """The directions are the real file's own quaternion, as siemens_to_ismrmrd passes it on."""
    raw = real("pulseq/gre.dat").read_bytes()
    *centre, w, x, y, z = struct.unpack_from("<7f", raw, int.from_bytes(raw[:4], "little") + 96)
    phase, read, normal = Rotation.from_quat([x, y, z, w]).as_matrix().T
    lines = gradient_echo_lines(("Seg", "Lin"))
    scan = write_converted(
        tmp_path / "scan.h5", lines, (N, N, 1), (256, 256, 3), centre, [read, phase, normal]
    )
    spectra = mrsinode.recon(scan).spectra
    assert correlation_with_the_scanners_image(spectra) >= 0.98
    assert error(inline_samples(tmp_path, "csi"), spectra.data.ravel()) < 1e-4


def test_check_confirms_it_against_that_image_and_finds_a_wrong_setting(tmp_path, capsys):
    command = ["check", gradient_echo_as_csi(tmp_path), "--against", real("pulseq/gre.IMA")]
    assert main(command) == 0
    assert "export agree" in capsys.readouterr().out
    assert main([*command, "--set", "layout.flip=read"]) == 0
    said = capsys.readouterr().out
    assert "does not lie" in said and said.endswith("--set layout.flip=phase,slice\n")


def test_a_point_in_a_volume_lands_where_other_programs_put_it(tmp_path):
    """s = exp(+2πi k·(g − 0.5/N)), with the gradients of a real transverse scan: right, back and head."""
    shape, source_mm = np.array([16, 12, 8]), np.array([45.0, -25, 15])
    g = source_mm * [-1, 1, 1] / (10 * shape) - 0.5 / shape
    lines = [
        Line(
            np.exp(2j * np.pi * (index - shape // 2) @ g) * DECAY[None],
            dict(zip(("Seg", "Lin", "Par"), index, strict=True)),
        )
        for index in np.argwhere(np.ones(shape))
    ]
    keys = {key: None for key in PLAIN if key.startswith(SLICE)} | {f"{SLICE}.sNormal.dTra": 1}
    keys |= {f"{SLICE}.dReadoutFOV": 160, f"{SLICE}.dPhaseFOV": 120, f"{SLICE}.dThickness": 80}
    spectra = mrsinode.recon(write_twix(tmp_path / "a.dat", csi_measurement(shape, lines, keys))).spectra
    size = np.abs(spectra.data[0, ..., 2])
    np.testing.assert_allclose(
        spectra.grid.affine[:3] @ [*np.argwhere(size > 0.01 * size.max()).ravel(), 1], source_mm
    )


@pytest.mark.parametrize("sampling", [1, 2])
@pytest.mark.parametrize("first", [(0, 0), (2, 3)], ids=["from zero", "centred in the final matrix"])
def test_an_interpolated_vb_scan_and_its_water(tmp_path, first, sampling):
    shape, final, truth = (12, 10, 1), (16, 16, 1), phantom((12, 10, 1))

    def written(name, fids, centred, **line):
        repeats = (lambda k: int(np.hypot(k[0] / 5, k[1] / 4) <= 1)) if sampling == 2 else None
        lines = csi_lines(fids, "vb", final=final, repeats=repeats, **line)
        for own in lines:
            own.counters |= {"Lin": own.counters["Lin"] + centred[0], "Phs": own.counters["Phs"] + centred[1]}
        keys = {"sSpecPara.lFinalMatrixSizeRead": 16, "sSpecPara.lFinalMatrixSizePhase": 16} | WHOLE_BAND
        keys |= {"sSpecPara.lPhaseEncodingType": sampling}
        return write_twix(tmp_path / name, csi_measurement(shape, lines, keys, closed=False), version="vb")

    result = mrsinode.recon(
        written("a.dat", truth, first), water=written("w.dat", 9 * truth, first), ecc=False
    )
    wanted = mrsinode.recon(written("b.dat", truth, (0, 0)), ecc=False).spectra.data
    assert result.summary["status"] == "complete"
    assert error(np.abs(result.spectra.data), np.abs(wanted)) < 1e-2
    assert error(result.spectra.water.data, 9 * result.spectra.data) < 1e-2
    assert sampling == 2 or error(np.abs(wanted[0]), np.abs(truth)) < 1e-3
