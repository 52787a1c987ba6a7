import numpy as np
import pytest

from recon_core.compartments.layouts import voxel_layout
from recon_core.model.geometry import Grid
from recon_core.model.volume import Volume


@pytest.mark.parametrize(("planes", "said"), [(6, "label 1 fills 60%"), (10, "")])
def test_a_single_voxel_that_its_label_does_not_fill_is_warned_of(planes, said):
    voxel = Grid((1, 1, 1), [20, 30, 10], [5, -10, 20], np.eye(3))
    data = np.zeros((10, 10, 10), np.uint8)
    data[:planes] = 1
    mask = Volume(data, voxel.with_shape(data.shape).affine)
    warnings = voxel_layout(mask, [voxel]).warnings
    assert len(warnings) == bool(said) and said in "".join(warnings)
