"""An outline over another mask."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from recon_core.compartments.overlay import overlay
from recon_core.compartments.regions import moved
from recon_core.errors import InputError
from recon_core.model.header import Exam
from recon_core.model.volume import Volume
from tests.support.masks import centre_mm, volume_mm3

DATA = np.zeros((20, 16, 6), np.uint8)
DATA[1:19, 1:15], DATA[3:16, 2:13, 1:5] = 2, 1
HEAD = Volume(
    DATA, moved(np.diag([2, 2, 6.0, 1]), (-9, -7, -2)), "head", {1: "brain", 2: "scalp"}, automatic=(1, 2)
)


def drawn(*boxes, names=("lesion",)):
    data = np.zeros_like(DATA)
    for label, box in enumerate(boxes, start=1):
        data[box] = label
    return Volume(data, HEAD.affine, "outline", dict(enumerate(names, start=1)))


def test_on_the_same_grid_only_the_outline_changes():
    outline = replace(drawn(np.s_[2:6, 4:7, 2]), notes=("A note.",), exam=Exam(patient_id="7"))
    mask = overlay(HEAD, outline)
    np.testing.assert_array_equal(mask.data, np.where(outline.data, 3, DATA))
    assert mask.label_names == {1: "brain", 2: "scalp", 3: "lesion"} and mask.automatic == (1, 2)
    assert mask.notes == outline.notes and mask.exam is outline.exam and DATA.max() == 2


def test_a_fine_oblique_outline_and_thick_slices_both_keep_their_shape():
    affine = np.eye(4)
    affine[:3] = np.c_[Rotation.from_euler("xy", [20, 35], True).as_matrix() * 0.8, [-3, 2, 1]]
    outline = Volume(np.ones((9, 7, 5), np.uint8), affine, "GTV.nii.gz")
    mask = overlay(HEAD, outline)
    assert mask.label_names[3] == "GTV"
    assert volume_mm3(mask, 3) == pytest.approx(volume_mm3(outline, 1), rel=0.02)
    np.testing.assert_allclose(centre_mm(mask, 3), centre_mm(outline, 1), atol=0.05)
    assert volume_mm3(mask, 1) + volume_mm3(mask, 3) == pytest.approx(volume_mm3(HEAD, 1))
    np.testing.assert_allclose(centre_mm(mask, 2), centre_mm(HEAD, 2), atol=1e-6)


def test_the_grid_grows_for_an_outline_beyond_it_but_a_single_slice_stays_one():
    outline = replace(drawn(np.s_[4:6, 4:7, :4]), affine=moved(HEAD.affine, (0, 0, -2)))
    mask = overlay(HEAD, outline)
    np.testing.assert_allclose(centre_mm(mask, 3), centre_mm(outline, 1))
    assert "reaches beyond" in mask.notes[0]
    flat = overlay(replace(HEAD, data=DATA[..., 1:2]), outline)
    assert flat.data.shape == (20, 16, 1) and np.count_nonzero(flat.data == 3) == 6


def test_a_lesion_stays_whole_under_an_organ():
    lesion = drawn(np.s_[:4, 4:7, 2])
    mask = overlay(lesion, replace(HEAD, automatic=()))
    assert mask.label_names == {1: "lesion", 2: "brain", 3: "scalp"} and "smaller region" in mask.notes[0]
    np.testing.assert_array_equal(mask.data == 1, lesion.data)


@pytest.mark.parametrize("name", ["BODY", "Körper"])
def test_a_body_contour_does_not_replace_an_automatic_mask(name):
    outline = drawn(np.s_[:], np.s_[4:6, 4:7, 2], names=(name, "GTV"))
    mask = overlay(HEAD, replace(outline, affine=moved(HEAD.affine, (1, 0, 0))))
    assert mask.data.shape == DATA.shape and len(mask.notes) == 1  # that it reaches beyond does not count
    assert mask.label_names == {1: "brain", 2: "scalp", 3: "GTV"} and "body's contour" in mask.notes[0]


def test_two_patients_and_two_frames():
    base = replace(HEAD, exam=Exam("Müller^Eva", "7", frame_of_reference_uid="1.2"))
    outline = drawn(np.s_[4:6, 4:7, 2])
    same = Exam("MUELLER^EVA^M", "7", frame_of_reference_uid="1.3")
    assert "frame of reference" in overlay(base, replace(outline, exam=same)).notes[0]
    for other in (Exam("Müller^Eva", "8"), Exam("Müller^Ida")):
        with pytest.raises(InputError, match="another patient"):
            overlay(base, replace(outline, exam=other))
