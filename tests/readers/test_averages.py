"""The averages that exports state: against spec2nii and the scans' durations, and counted only once."""

import json
import re
import shutil

import nibabel
import numpy as np
import pydicom
import pytest

import mrsinode
from readers.dicom.files import placeholders
from readers.scans import open_scan
from tests.support.data import real

pytestmark = pytest.mark.filterwarnings("ignore")


def counts(path):
    with open_scan(path) as source:
        return source.header.averages_each, source.header.of_water().averages_each


def spar_copy(folder, averages, rows=1):
    text = real("philips/press_act.spar").read_bytes()
    for key, value in (("averages", averages), ("rows", rows)):
        text = re.sub(rf"\n{key} : \S+".encode(), f"\n{key} : {value}".encode(), text)
    (folder / "a.spar").write_bytes(text)
    (folder / "a.sdat").write_bytes(real("philips/press_act.sdat").read_bytes() * rows)
    return folder / "a.sdat"


@pytest.mark.parametrize(
    ("name", "averages"), [("siemens/press-vd13.IMA", 64), ("siemens/slaser-vb17-water.dcm", 2)]
)
def test_ima_states_what_spec2nii_reads(name, averages):
    from nibabel.nicom.csareader import get_csa_header
    from spec2nii.Siemens.dicomfunctions import parse_buffer

    series = get_csa_header(pydicom.dcmread(real(name)), "series")
    protocol = parse_buffer(series["tags"]["MrPhoenixProtocol"]["items"][0])
    assert counts(real(name))[0] == protocol[("lAverages",)] == averages


def test_the_rda_of_a_scan_agrees_with_its_ima_and_an_ima_with_its_raw_data():
    assert counts(real("siemens/press-vd13.rda")) == counts(real("siemens/press-vd13.IMA"))
    raw = mrsinode.recon(real("siemens/slaser-vb17-water.dat"))
    assert raw.spectra.averages == counts(real("siemens/slaser-vb17-water.dcm"))[0]


@pytest.mark.parametrize("name", ["philips/press_act.spar", "philips/corrected_act.SPAR"])
def test_spar_states_what_spec2nii_reads_but_not_for_its_water(name):
    from spec2nii.Philips.philips import read_spar

    assert counts(real(name)) == (read_spar(real(name))["averages"], 0)
    assert counts(real(name.replace("_act", "_ref"))) == (0, 0)


@pytest.mark.parametrize(
    ("name", "expected", "dynamics", "tr_s"),
    [("press-xa60", (1, 1), 1, 4), ("philips-standard", (128, 0), 1, 2), ("philips-private", (8, 0), 4, 6)],
)
def test_dicom_counts_fill_most_of_the_scan_s_duration(name, expected, dynamics, tr_s):
    """The XA60 file is one transient of a protocol of 64. Philips scans also take water and dummies."""
    path = real(f"dicom/{name}.dcm")
    assert counts(path) == expected
    assert 0.6 < expected[0] * dynamics * tr_s / pydicom.dcmread(path).AcquisitionDuration <= 1


@pytest.mark.parametrize(("files", "expected"), [(2, (1, 2)), (3, (0, 3))])
def test_transients_that_repeat_their_protocol_s_count_are_not_counted_twice(tmp_path, files, expected):
    dataset = pydicom.dcmread(real("siemens/slaser-vb17-water.dcm"))
    for number in range(files):
        dataset.InstanceNumber, dataset.SOPInstanceUID = number + 1, f"1.2.{number}"
        dataset.save_as(tmp_path / f"{number}.dcm")
    result = mrsinode.recon(tmp_path, settings={"collect.average": "repetition"})
    assert (counts(tmp_path)[0], result.spectra.averages) == expected


def test_a_transient_that_was_saved_singly_is_not_taken_for_the_mean(tmp_path):
    dataset = pydicom.dcmread(real("dicom/press-xa60.dcm"))
    dataset.SharedFunctionalGroupsSequence[0].MRAveragesSequence[0].NumberOfAverages = 64
    dataset.save_as(tmp_path / "a.dcm")
    assert counts(tmp_path / "a.dcm") == (0, 0)


@pytest.mark.parametrize(
    ("stated", "rows", "each", "total"),
    [(8, 4, 8, 32), (1, 4, 1, 4), (4, 4, 0, 4), ("x", 1, 0, 1), (2.5, 1, 0, 1)],
)
def test_rows_that_are_averaged_here_multiply_the_count_and_change_no_sample(
    tmp_path, stated, rows, each, total
):
    settings = {"collect.average": "repetition"}
    unknown = mrsinode.recon(spar_copy(tmp_path, 0, rows), settings=settings)
    result = mrsinode.recon(spar_copy(tmp_path, stated, rows), settings=settings)
    assert (counts(tmp_path / "a.sdat")[0], result.spectra.averages) == (each, total)
    np.testing.assert_array_equal(result.spectra.data, unknown.spectra.data)
    assert result.summary["quality"] == unknown.summary["quality"]


def test_the_count_is_written_and_read_back_and_the_water_s_stays_unknown(tmp_path):
    out = tmp_path / "out"
    mrsinode.recon(real("philips/press_act.sdat")).save(out)
    signal, water = (pydicom.dcmread(out / name) for name in ("dicom/spectra.dcm", "dicom-water/water.dcm"))
    assert signal.SharedFunctionalGroupsSequence[0].MRAveragesSequence[0].NumberOfAverages == 64
    assert ["NumberOfAverages" in placeholders(own) for own in (signal, water)] == [False, True]
    assert re.search(r">Averages<[^0-9]*64<", (out / "report.html").read_text())
    mrsinode.convert(real("philips/press_act.sdat"), out / "a.h5")
    assert counts(out / "a.h5") == (64, 0)
    names = ("spectra.nii", "dicom/spectra.dcm", "water.nii", "dicom-water/water.dcm")
    assert [counts(out / name)[0] for name in names] == [64, 64, 0, 0]

    image = nibabel.load(shutil.copy(out / "spectra.nii", tmp_path))
    meta = json.loads(image.header.extensions.pop().get_content().rstrip(b"\0"))
    meta["ProcessingApplied"].append({"Program": "another", "Method": "Signal averaging"})
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(44, json.dumps(meta).encode()))
    nibabel.save(image, tmp_path / "processed.nii")
    assert counts(tmp_path / "processed.nii") == counts(real("cardiac-31p/csi.nii.gz")) == (0, 0)
