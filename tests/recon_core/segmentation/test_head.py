"""On a real head, whose labels another method made, and on a real tumour with its published outline."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from readers.volumes import read_anatomy, read_volume
from recon_core.errors import InputError
from recon_core.model.volume import Volume
from recon_core.segmentation.head import FAINT, NOTE, segment_head
from tests.support.data import real
from tests.support.heads import dice, real_head


@pytest.fixture(scope="module")
def head():
    return real_head()


@pytest.fixture(scope="module")
def slab(head):
    return head.slices(2, 3, 4, 4, 15)


def test_an_oblique_shaded_head_keeps_its_brain_and_its_lesions(head):
    ill, lesions = head.oblique(field_mm=220), []
    for kind, direction in (("dark", [1, 1, 0.6]), ("necrotic", [-1, -0.3, 0.5]), ("bright", [0.4, -1, 1])):
        ill, lesion = ill.with_lesion(kind, direction, 17)
        lesions.append(lesion)
    mask = segment_head(ill.shaded().volume)
    assert dice(mask.data == 1, ill.brain) > 0.94
    assert min(np.mean(mask.data[lesion] == 1) for lesion in lesions) > 0.98


def test_a_real_tumour_is_inside_the_brain():
    mask = segment_head(read_anatomy(real("anatomy/tumour-t1.nii.gz")))
    assert (mask.data[read_volume(real("anatomy/tumour-label.nii.gz")).data > 0] == 1).all()
    assert mask.notes == (NOTE, FAINT)


@pytest.mark.parametrize(
    ("axis", "count", "step_mm", "least"),
    [(2, 1, 8, 0.94), (2, 5, 12, 0.94), (2, 5, 6, 0.94), (0, 3, 15, 0.9)],
)
def test_scouts(head, axis, count, step_mm, least):
    scout = head.slices(axis, count, step_mm, 6, 10 * (axis == 2)).shaded()
    assert dice(segment_head(scout.volume).data == 1, scout.brain) > least


def test_the_order_of_the_axes_and_the_unit_do_not_matter(slab):
    turned = Volume(1e-9 * slab.data.transpose(2, 0, 1)[::-1], slab.affine[:, [2, 0, 1, 3]] * [-1, 1, 1, 1])
    expected = segment_head(slab.volume).data.transpose(2, 0, 1)[::-1]
    assert np.mean(segment_head(turned).data == expected) > 0.995


def test_a_slice_without_brain_is_named_and_has_no_labels(head):
    scout = head.slices(2, 3, 12, 6, 10)
    first = np.moveaxis(scout.data, head.axis(2), 0)[0]
    first[:] = np.random.default_rng(0).rayleigh(5, first.shape)
    mask = segment_head(scout.volume)
    assert [own.any() for own in np.moveaxis(mask.data, head.axis(2), 0)] == [False, True, True]
    assert mask.notes[-1].endswith("have no labels: 1.")


def painted(slab, levels):
    """The real scalp around a folded brain of known tissues: (CSF, grey, white) have these levels."""
    folds = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=slab.data.shape), 4 / slab.spacing)
    depth = ndimage.distance_transform_edt(slab.brain, slab.spacing)
    sulci = np.where(depth < 30, np.abs(folds) / folds.std() * 14, np.inf)
    kinds = np.digitize(np.minimum(depth, sulci), [2, 7])
    data = np.where(slab.brain, slab.white * np.array(levels)[kinds], slab.data)
    return replace(slab, data=data), np.array([5, 3, 4])[kinds] * slab.brain


def test_tissues_under_shading_and_noise(slab):
    image, truth = painted(slab, (0.25, 0.68, 1))
    mask = segment_head(image.shaded().volume, tissues=True)
    assert mask.label_names == {2: "scalp", 3: "grey", 4: "white", 5: "CSF"}
    assert mask.automatic == (2, 3, 4, 5) == tuple(np.unique(mask.data)[1:])
    assert min(dice((mask.data == label) & slab.brain, truth == label) for label in (3, 4, 5)) > 0.88


def test_flair_has_a_brain_but_no_tissues(slab):
    flair = painted(slab, (0.3, 1.12, 1))[0].noisy(0.02)
    mask = segment_head(flair.volume)
    assert dice(mask.data == 1, slab.brain) > 0.94 and FAINT in mask.notes
    with pytest.raises(InputError, match="no brighter than grey"):
        segment_head(flair.volume, tissues=True)


def ct(slab):
    outside = ndimage.distance_transform_edt(~slab.brain, slab.spacing)
    return np.select([outside == 0, outside < 7, outside < 13], [1030, 2000, 1040], 0) + slab.data / 50


OTHERS = {
    "blank": (lambda slab: slab.data * 0, "blank"),
    "noise": (lambda slab: np.random.default_rng(0).rayleigh(9, slab.data.shape), "No brain|no dark skull"),
    "labels": (lambda slab: slab.brain + 2.0 * (slab.data > slab.white), "even patches"),
    "stripped": (lambda slab: slab.data * slab.brain, "stripped"),
    "phantom": (lambda slab: (500 + slab.data / 50) * (slab.distance_mm(slab.centre) < 75), "phantom"),
    "T2": (lambda slab: painted(slab, (2.2, 1.1, 0.9))[0].noisy(0.02).data, "T2"),
    "CT": (lambda slab: ct(slab) - 1000, "far below zero"),
    "CT without its offset": (ct, "no dark skull"),
}


@pytest.mark.parametrize("kind", OTHERS)
def test_other_images_are_refused(slab, kind):
    make, cause = OTHERS[kind]
    with pytest.raises(InputError, match=cause):
        segment_head(replace(slab, data=make(slab)).volume)


def test_a_real_chest_is_refused():
    with pytest.raises(InputError, match="no head"):
        segment_head(read_anatomy(real("cardiac-31p/scout.nii.gz")))


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_voxels_in_a_wrong_unit_are_refused(slab, scale):
    with pytest.raises(InputError, match="voxel size"):
        segment_head(Volume(slab.data, slab.affine * [scale, scale, scale, 1]))
