"""`--anonymize` keeps only what is known to be technical."""

from dataclasses import replace

import pytest

from mrsinode.cli import main
from mrsinode.offline.technical import tissue_words
from protocols.mrd.files import write_stream
from protocols.nifti import write_volume
from tests.support.scans import small_brain


@pytest.mark.parametrize(
    ("name", "kept"),
    [("ZebedeeTumour", "Tumour"), ("zebedeetumour", ""), ("left_WM 2", "left_WM 2"),
     ("tumour 19610304", "tumour"), ("tumour 4-3-61", "tumour"), ("zebedeescalp", "scalp"),
     ("Иванов lesion", "lesion"), ("CSFZebedee", "CSF")],
)  # fmt: skip
def test_labels_keep_only_words_for_tissues(name, kept):
    assert tissue_words(name) == kept


def test_no_output_keeps_a_users_number_or_a_name_inside_a_word(tmp_path):
    scan = small_brain()
    exam = replace(scan.header.exam, patient_name="Zebedee^Ann", sequence_name="csi_zebedee2")
    own = {"MRN": 48151623, "ScanDay": "20240229", "Dose": 4815.1623, "CentrePpm": 4.7}
    write_stream(
        tmp_path / "a.mrd",
        replace(scan.header, exam=exam, parameters=scan.header.parameters | own),
        scan.readouts(),
    )
    write_volume(tmp_path / "m.nii", scan.mask.data.astype("i2"), scan.mask.affine)
    (tmp_path / "m.json").write_text('{"labels": {"1": "ZebedeeTumour", "2": "Quillfeather brain"}}')
    out = tmp_path / "out"
    assert main(["recon", tmp_path / "a.mrd", "--mask", tmp_path / "m.nii", "--anonymize", "-o", out]) == 0
    assert main(["convert", tmp_path / "a.mrd", "--anonymize", "-o", out / "b.mrd"]) == 0
    written = b"".join(path.read_bytes() for path in out.rglob("*") if path.is_file()).lower()
    assert [
        word
        for word in (b"zebedee", b"quillfeather", b"48151623", b"20240229", b"4815.16")
        if word in written
    ] == []
    assert b"tumour" in written and b"centreppm" in (out / "b.mrd").read_bytes().lower()
