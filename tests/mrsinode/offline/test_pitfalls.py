"""Files as scanners, copies and spreadsheets really leave them."""

import struct

import nibabel
import numpy as np
import pytest

from gadgets.chain.config import Config
from readers.encode_table import read_encode_table
from readers.scans import open_scan
from readers.siemens.protocol import Protocol
from readers.volumes import read_mask
from recon_core.errors import InputError
from tests.support.twix import PLAIN, write_twix
from tests.support.twix_csi import csi_lines, csi_measurement, phantom

SHAPE = (4, 3, 1)


def scan(keys=None, version="ve"):
    return csi_measurement(SHAPE, csi_lines(phantom(SHAPE), version), keys)


def content(path):
    with open_scan(path) as source:
        return source.header, [(r.dwell_s, r.placement, r.data.tobytes()) for r in source.readouts()]


@pytest.fixture
def plain(tmp_path):
    return content(write_twix(tmp_path / "plain.dat", scan()))


@pytest.mark.parametrize("left", [None, '""'])
@pytest.mark.parametrize(
    ("key", "moved"),
    [
        ("sRXSPEC.alDwellTime[0]", "DwellTimeSig"),
        ("sRXSPEC.alDwellTime[0]", "DwellTime"),
        ("sTXSPEC.asNucleusInfo[0].lFrequency", "lFrequency"),
        ("sTXSPEC.asNucleusInfo[0].tNucleus", "Nucleus"),
    ],
)
def test_moved_keys_are_found(tmp_path, plain, key, moved, left):
    measurement = scan({key: left})
    measurement.exam[moved] = str(PLAIN[key]).strip('"')
    assert content(write_twix(tmp_path / "scan.dat", measurement)) == plain


def test_decimal_commas(tmp_path, plain):
    keys = {key: str(value).replace(".", ",") for key, value in PLAIN.items() if isinstance(value, float)}
    assert content(write_twix(tmp_path / "scan.dat", scan(keys))) == plain


def test_a_voxel_stated_only_outside_ascconv():
    values = {"RoFOV": 20, "PeFOV": 25, "SliceThickness": 30, "Position_Cor": -7, "Normal_Tra": 1}
    text = "".join(f'<ParamDouble."VoI_{key}"> {{ <Precision> 6 {v} }}' for key, v in values.items())
    box = Protocol(text).box("sSpecPara.sVoI")
    np.testing.assert_allclose([box.fov_mm, box.centre_mm], [[20, 25, 30], [0, -7, 0]])


def test_sync_packets_and_padding_change_nothing(tmp_path, plain):
    measurement = scan()
    measurement.lines.insert(3, b"\xff" * 333)
    path = write_twix(tmp_path / "scan.dat", measurement)
    path.write_bytes(path.read_bytes() + bytes(700) + b"\xff" * 300)
    header, readouts = content(path)
    assert (readouts, header.notes) == (plain[1], plain[0].notes)


def test_a_measurement_beyond_4_gb(tmp_path, plain):
    path, start = write_twix(tmp_path / "scan.dat", scan()), 5 << 30
    raw = path.read_bytes()
    with path.open("wb") as file:  # sparse
        file.write(raw[:16] + struct.pack("<Q", start) + raw[24:10240])
        file.seek(start)
        file.write(raw[10240:])
    assert content(path) == plain
    path.unlink()


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#####"])
def test_a_spreadsheet_error_is_no_comment(tmp_path, cell):
    (path := tmp_path / "encodes.txt").write_text(f"kx;ky\n0;0\n{cell};1\n")
    with pytest.raises(InputError, match="spreadsheet error"):
        read_encode_table(path)


def test_blank_names_in_a_sidecar_are_no_names(tmp_path):
    nibabel.save(
        nibabel.Nifti1Image(np.arange(4, dtype="u1").reshape(2, 2, 1), np.eye(4)), tmp_path / "m.nii"
    )
    (tmp_path / "m.json").write_text('{"Labels": {"1": null, "2": "", "3": " heart "}}')
    assert read_mask([tmp_path / "m.nii"]).label_names == {3: "heart"}


def test_a_quoted_version():
    assert Config.parse('version = "1"\nmethod = "CSI"').method == "csi"
