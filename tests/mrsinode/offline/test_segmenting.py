"""The segment command, from files to files."""

import json

import nibabel
import numpy as np
import pydicom
import pytest

from mrsinode.cli import main
from protocols.nifti import write_volume
from readers.masks import read_mask
from readers.volumes import read_anatomy, read_volume
from tests.support.data import real
from tests.support.heads import dice, on_grid_of, real_head


@pytest.fixture(scope="module")
def head():
    return real_head()


@pytest.fixture
def scout(head, tmp_path):
    own = head.slices(2, 1, 8, 8, 15)
    write_volume(tmp_path / "scout.nii", own.data.astype(np.float32), own.affine)
    return tmp_path / "scout.nii"


def segment(image, output, *flags):
    return main(["segment", str(image), "-o", str(output), *flags])


def test_a_dicom_head_gives_a_named_automatic_mask_in_its_place(tmp_path, capsys, shared_outlines):
    assert segment(real("anatomy/head-t1"), tmp_path / "mask.nii.gz") == 0
    assert "The mask is automatic" in capsys.readouterr().err
    mask = read_mask([tmp_path / "mask.nii.gz"])
    assert (mask.label_names, mask.automatic) == ({1: "brain", 2: "scalp"}, (1, 2))
    assert json.loads((tmp_path / "mask.json").read_bytes())["automatic"] == [1, 2]
    reference = on_grid_of(mask, read_volume(real("anatomy/head-labels.nii.gz")))
    assert dice(mask.data == 1, reference == 1) > 0.94
    assert dice(mask.data == 2, reference == 2) > 0.9


def test_a_mask_is_replaced_only_when_asked(scout, tmp_path, capsys):
    output = tmp_path / "new" / "mask.nii"
    assert segment(scout, output) == 0
    before = output.read_bytes()
    assert segment(scout, output, "--tissues") == 2
    assert "--overwrite" in capsys.readouterr().err and output.read_bytes() == before
    assert segment(scout, output, "--tissues", "--overwrite") == 0
    assert read_mask([output]).label_names == {2: "scalp", 3: "grey", 4: "white", 5: "CSF"}
    np.testing.assert_allclose(nibabel.load(output).affine, nibabel.load(scout).affine)


@pytest.mark.parametrize("name", ["scout.nii", "scout.nii.gz", "mask.png"])
def test_the_image_and_its_sidecar_are_never_replaced(scout, name):
    before = scout.read_bytes()
    assert segment(scout, scout.with_name(name), "--overwrite") == 2
    assert list(scout.parent.iterdir()) == [scout] and scout.read_bytes() == before


def test_a_refusal_names_the_file_and_writes_nothing(tmp_path, capsys):
    assert segment(real("cardiac-31p/scout.nii.gz"), tmp_path / "mask.nii") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "scout.nii.gz" in line and "Give a T1-weighted image" in line
    assert not list(tmp_path.iterdir())


def write_localizer(head, folder):
    """Three slices in each plane, as one series."""
    dataset = pydicom.dcmread(real("anatomy/head-t1/01.dcm"))
    for plane in range(3):
        stack, across = head.slices(plane, 3, 12, 6, 10), head.axis(plane)
        within = [axis for axis in range(3) if axis != across]
        for index, image in enumerate(np.moveaxis(stack.data, across, 0)):
            axes = (stack.affine[:3, within] / stack.spacing[within]).T
            dataset.ImageOrientationPatient = axes.ravel().round(7).tolist()
            position = stack.affine[:3, 3] + index * stack.affine[:3, across]
            dataset.ImagePositionPatient = position.round(4).tolist()
            dataset.PixelSpacing = stack.spacing[within][::-1].round(5).tolist()
            dataset.Columns, dataset.Rows = image.shape
            dataset.PixelData = image.T.astype("<u2").tobytes()
            dataset.save_as(folder / f"{plane}{index}.dcm")


def test_of_a_localizer_the_transverse_slices_are_taken(head, tmp_path, capsys):
    write_localizer(head, tmp_path)
    assert abs(read_anatomy(tmp_path / "01.dcm").affine[0, 2]) > 9  # a file picks its own plane
    assert segment(tmp_path, tmp_path / "out" / "mask.nii") == 0
    assert "The transverse one was used" in capsys.readouterr().err
    mask = read_mask([tmp_path / "out" / "mask.nii"])
    assert mask.data.shape[2] == 3 and abs(mask.affine[2, 2]) > 9
    assert dice(mask.data == 1, on_grid_of(mask, read_volume(real("anatomy/head-labels.nii.gz"))) == 1) > 0.94
