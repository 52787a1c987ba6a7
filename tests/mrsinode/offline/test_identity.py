import json
from dataclasses import replace

import pydicom
import pytest

from mrsinode.cli import main
from mrsinode.offline.identity import with_series
from mrsinode.offline.simulation import write_simulation
from recon_core.errors import InputError
from recon_core.model.header import Exam, Header
from tests.support.dicom import assert_valid
from tests.support.scans import small_brain

EXAM = Exam(
    patient_name="Zwölfer^Quirina",
    patient_id="PX77123",
    birth_date="19610203",
    study_uid="1.2.826.0.1.99887766",
    study_date="20240506",
    accession_number="55443322",
    frame_of_reference_uid="1.2.826.0.1.11223344",
    protocol_name="csi Quirina",
    sequence_name="csi_zwölfer",
    institution="Klinikum Ost",
    serial_number="SN987654",
    patient_position="HFS",
)
SECRETS = [
    "lfer",
    "quirina",
    "px77123",
    "19610203",
    "1961-02-03",
    "99887766",
    "20240506",
    "55443322",
    "11223344",
    "klinikum",
    "sn987654",
]


def leaks(folder, printed):
    files = [path for path in folder.rglob("*") if path.is_file()]
    everything = b"".join(path.read_bytes() + path.name.encode() for path in files) + printed.encode()
    return [secret for secret in SECRETS if secret.encode() in everything.lower()]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, scan = tmp_path_factory.mktemp("Quirina"), small_brain()
    parameters = {"MrsinodeFormat": 1, "Comment": "Quirina moved", "Case": "PX77123", "Born": 19610203}
    header = replace(scan.header, exam=EXAM, parameters=parameters, notes=("Zwölfer_1.h5 was odd.",))
    write_simulation(replace(scan, header=header), folder)
    (folder / "Zwölfer_mask.json").write_text(json.dumps({"labels": {"2": "Quirina's tumour"}}))
    return (folder / "scan.h5").rename(folder / "Zwölfer_1.h5"), (folder / "mask.nii.gz").rename(
        folder / "Zwölfer_mask.nii.gz"
    )


def test_anonymize_clears_every_output_and_message(files, tmp_path, capsys):
    scan, mask = files
    assert main(["recon", scan, "-o", tmp_path / "a", "--mask", mask, "--water", scan, "--anonymize"]) == 0
    for suffix in ("h5", "mrd"):
        assert main(["convert", scan, "-o", tmp_path / f"a/scan.{suffix}", "--anonymize"]) == 0
    assert main(["recon", scan, "-o", tmp_path / "b", "--mask", mask, "--central", "1x1", "--anonymize"]) == 2
    assert (
        main(["recon", scan, "-o", tmp_path / "b", "--b0", scan.with_name("PX77123.nii"), "--anonymize"]) == 2
    )
    assert leaks(tmp_path / "a", "".join(capsys.readouterr())) == []
    assert_valid(first := tmp_path / "a/dicom/spectra_label001.dcm")
    assert pydicom.dcmread(first).PatientIdentityRemoved == "YES"
    assert main(["recon", scan, "-o", tmp_path / "plain"]) == 0
    assert len(leaks(tmp_path / "plain", "")) > 8


def test_an_image_series_gives_patient_and_study_but_never_another_patients():
    raw = Header(123e6, exam=Exam(patient_name="xxxx", patient_id="xxxx", sequence_name="csi_se"))
    merged = with_series(raw, EXAM)
    assert merged.exam == replace(EXAM, sequence_name="csi_se", protocol_name="") and not merged.notes
    with pytest.raises(InputError, match="another patient"):
        with_series(replace(raw, exam=Exam(patient_id="other")), EXAM)
    assert (
        "frame of reference"
        in with_series(replace(raw, exam=replace(EXAM, frame_of_reference_uid="1.2")), EXAM).notes[0]
    )
