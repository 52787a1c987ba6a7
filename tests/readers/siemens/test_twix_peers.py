"""The TWIX reader against pymapvbvd, spec2nii and the scanner."""

import struct

import nibabel
import numpy as np
import pytest

from readers.scans import open_scan
from readers.siemens.protocol import Protocol
from recon_core.errors import InputError
from recon_core.model.geometry import LPS_TO_RAS, Grid, transform, voxel_positions
from tests.support.data import real
from tests.support.twix import PLAIN, SLICE, cardiac_protocol, vector_keys, write_twix
from tests.support.twix_csi import csi_lines, csi_measurement, noise_lines, phantom

REAL = ["press-ve11-phantom.twix", "slaser-vb17-water.dat", "rings-7t.dat", "imaging-ve11.dat"]


def peer(path):
    import mapvbvd

    found = mapvbvd.mapVBVD(str(path), quiet=True)
    return found[-1] if isinstance(found, list) else found


def assert_same_samples(path, theirs):
    """pymapvbvd files readouts by kind; their offsets in the file restore the order of time."""
    by_offset = {}
    for kind in set(theirs) - {"hdr"}:
        lines = theirs[kind]
        lines.flagRemoveOS, lines.flagDisableReflect = False, True
        data = lines.unsorted().reshape(int(lines.NCol), int(lines.NCha), -1)
        for i, offset in enumerate(lines.memPos):
            by_offset[offset] = data[..., i].T, (lines.Lin[i], lines.Par[i], lines.Ave[i], lines.Sli[i])
    with open_scan(path) as source:
        for readout, offset in zip(source.readouts(), sorted(by_offset), strict=True):
            np.testing.assert_array_equal(readout.data, by_offset[offset][0])
            assert readout.counters[:4] == by_offset[offset][1]


@pytest.mark.parametrize("name", REAL)
def test_real_samples_and_header_equal_pymapvbvds(name):
    path = real(f"siemens/{name}")
    theirs = peer(path)
    assert_same_samples(path, theirs)
    keys, dicom = theirs.hdr.MeasYaps, theirs.hdr.Dicom
    with open_scan(path) as source:
        header, readout = source.header, next(source.readouts())
    assert header.frequency_hz == keys["sTXSPEC", "asNucleusInfo", "0", "lFrequency"]
    assert header.nucleus == keys["sTXSPEC", "asNucleusInfo", "0", "tNucleus"].strip('"')
    assert readout.dwell_s * 1e9 == pytest.approx(keys["sRXSPEC", "alDwellTime", "0"])
    assert header.echo_time_ms * 1e3 == pytest.approx(keys["alTE", "0"])
    assert header.repetition_time_ms * 1e3 == pytest.approx(keys["alTR", "0"])
    assert header.flip_angle_deg == keys["adFlipAngleDegree", "0"]
    assert header.exam.patient_name == dicom["tPatientName"]
    assert header.exam.software == dicom["SoftwareVersions"]
    assert header.exam.model == dicom["ManufacturersModelName"]
    assert header.exam.frame_of_reference_uid == theirs.hdr.Config["FrameOfReference"]
    assert "Partial" not in header.parameters


@pytest.mark.parametrize("version", ["vb", "ve"])
def test_synthetic_files_are_readable_by_pymapvbvd(tmp_path, version):
    lines = [*noise_lines(), *csi_lines(phantom((4, 3, 2)), version)]
    path = write_twix(
        tmp_path / "a.dat", csi_measurement((4, 3, 2), lines, base=cardiac_protocol()), version=version
    )
    assert_same_samples(path, peer(path))


def test_what_is_known_of_the_real_files():
    with open_scan(real("siemens/press-ve11-phantom.twix")) as source:
        assert [r.role for r in source.readouts()] == ["water", "signal", "signal"]
        assert {r.discard for r in source.readouts()} == {(12, 20)}
    with open_scan(real("siemens/slaser-vb17-water.dat")) as source:
        assert source.header.parameters["RepeatCounters"] == "average set"
        assert source.header.exam.protocol_name.startswith("slaser_R/N=20")
    with open_scan(real("siemens/rings-7t.dat")) as source:
        assert source.header.matrix == (16, 16, 1)
    with open_scan(real("siemens/imaging-ve11.dat")) as source, pytest.raises(InputError, match="imaging"):
        source.header.require_spectroscopy()
    with pytest.raises(InputError, match=r"truncated-ve11.*no whole readout"):
        open_scan(real("siemens/truncated-ve11.twix"))


def test_the_cardiac_protocol_gives_the_scanners_grid():
    grid = Protocol(real("cardiac-31p/protocol.txt").read_text("latin-1")).box(SLICE, (8, 8, 1))
    theirs = nibabel.load(real("cardiac-31p/csi.nii.gz")).affine
    np.testing.assert_allclose(LPS_TO_RAS @ grid.affine, theirs, atol=0.01)


@pytest.mark.parametrize("name", ["rings-7t.dat", "imaging-ve11.dat"])
def test_axes_against_the_rotation_that_the_scanner_stored(name):
    """The quaternion's columns are the phase, read and slice gradients. Our read axis opposes its own."""
    from scipy.spatial.transform import Rotation

    from readers.siemens.container import measurements
    from readers.source import BinaryFile

    file = BinaryFile(real(f"siemens/{name}"))
    measurement = measurements(file)[-1]
    offset = measurement.walk()[0][-1].offset + (108 if measurement.is_vb else 112)
    w, x, y, z = struct.unpack("<4f", file.read(offset, 16))
    file.close()
    phase, read, normal = Rotation.from_quat([x, y, z, w]).as_matrix().T
    with open_scan(real(f"siemens/{name}")) as source:
        axes = np.reshape(list(source.readouts())[-1].placement[3:], (3, 3))
    np.testing.assert_allclose(axes, [-read, phase, normal], atol=1e-4)


@pytest.mark.parametrize("rotation", [0, 0.4, -np.pi / 2])
@pytest.mark.parametrize(
    "normal",
    [(0, 0, 1), (0, 1, 0), (1, 0, 0), (2, -3, 6), (2, -6, 3), (-6, 2, 3), (0, 1, 1), (1, 1, 0), (1, 0, 1)],
)
def test_every_plane_against_spec2nii(tmp_path, normal, rotation):
    from spec2nii.GSL.gslfunctions import calc_prs
    from spec2nii.Siemens.twixfunctions import CSIOrientations

    normal, shape = np.array(normal) / np.linalg.norm(normal), (4, 6, 2)
    keys = vector_keys(f"{SLICE}.sNormal.d", normal) | {f"{SLICE}.dInPlaneRot": rotation}
    path = write_twix(tmp_path / "a.dat", csi_measurement(shape, csi_lines(phantom(shape)), keys))
    with open_scan(path) as source:
        place = np.array(next(source.readouts()).placement)
        grid = Grid(source.header.matrix, source.header.fov_mm, place[:3], place[3:].reshape(3, 3))
    phase, read = calc_prs(normal, rotation, False)
    np.testing.assert_allclose(grid.axes, [-read, phase, normal], atol=1e-6)

    centre = np.array([PLAIN[f"{SLICE}.sPosition.d{axis}"] for axis in ("Sag", "Cor", "Tra")])
    (row, column), corner, spacing, thickness, swapped = CSIOrientations(
        normal, rotation, 180, 240, 40, 6, 4, 2, centre
    )
    theirs = np.array(
        [
            corner + (i + 0.5) * spacing[1] * row + (j + 0.5) * spacing[0] * column + k * thickness * normal
            for i, j, k in np.ndindex(shape if swapped else (6, 4, 2))
        ]
    )
    ours = transform(grid.fov_affine, voxel_positions(shape))
    assert np.linalg.norm(ours[:, None] - theirs, axis=2).min(axis=0).max() < 1e-3
