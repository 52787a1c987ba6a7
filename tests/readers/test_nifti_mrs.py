import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from protocols.nifti import write_spectra
from readers.image_space import image_source
from readers.scans import open_scan
from readers.volumes import read_mask
from recon_core.errors import InputError
from recon_core.model.geometry import LPS_TO_RAS
from recon_core.model.header import Header
from tests.support.data import real
from tests.support.scans import GRID, error, run_chain

META = {"SpectrometerFrequency": [123.2], "ResonantNucleus": ["1H"]}
AFFINE = LPS_TO_RAS @ GRID.affine


def noise(*shape):
    return np.random.default_rng(1).normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)[..., 0]


def saved(path, data, affine=AFFINE, kind=nibabel.Nifti2Image, units=("mm", "sec"), dwell=5e-4, **meta):
    image = kind(data, affine)
    image.header.set_xyzt_units(*units)
    image.header["pixdim"][4] = dwell
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(44, json.dumps(META | meta).encode()))
    nibabel.save(image, path)
    return path


def reconstructed(path, method="csi", **inputs):
    with open_scan(path) as source:
        return run_chain(source.header, source.readouts(), method, **inputs)


def passed(path, folder):
    run = reconstructed(path)
    write_spectra(folder / "out.nii", run.spectra, run.header)
    image = nibabel.load(folder / "out.nii", mmap=False)
    return np.asarray(image.dataobj), image, json.loads(image.header.extensions[0].get_content())


def test_the_real_scan_passes_unchanged(tmp_path):
    original = nibabel.load(path := real("cardiac-31p/csi.nii.gz"))
    data, image, meta = passed(path, tmp_path)
    assert error(data, np.asarray(original.dataobj)) < 1e-6
    assert np.allclose(image.affine, original.affine, atol=1e-3)
    for key, value in json.loads(original.header.extensions[0].get_content()).items():
        assert meta[key] == pytest.approx(value)


def test_retroactive_slam_star_gives_the_real_scans_compartment_means():
    path = real("cardiac-31p/csi.nii.gz")
    spectra = reconstructed(path, "slam-star", mask=read_mask([real("cardiac-31p/mask.nii.gz")])).spectra
    voxels = np.asarray(nibabel.load(path).dataobj).conj()
    means = [voxels[spectra.compartments.image == label].mean(axis=0) for label in (0, 1, 2)]
    assert error(spectra.data[0], np.array(means)) < 1e-4


@pytest.mark.parametrize(
    ("name", "kind"), [("a.nii", nibabel.Nifti1Image), ("a.nii.gz", nibabel.Nifti2Image)]
)
@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 4, 3), (1, 6, 1), (2, 2, 1)])
def test_left_handed_grids_in_other_units(tmp_path, name, kind, shape):
    affine, data = AFFINE @ np.diag([1, -1, 1, 1]), noise(*shape, 16)
    fields = {"SpecFreqChemShift": 3.0, "AcquisitionStartTime": 3e-4, "EchoTime": 0.03, "PatientID": "p7"}
    metres = np.diag([1e-3, 1e-3, 1e-3, 1]) @ affine
    got, image, meta = passed(
        saved(tmp_path / name, data, metres, kind, ("meter", "msec"), 0.5, **fields), tmp_path
    )
    assert error(got, data) < 1e-6 and np.allclose(image.affine, affine, atol=1e-3)
    assert image.header["pixdim"][4] == pytest.approx(5e-4)
    assert {key: meta[key] for key in fields} == pytest.approx(fields)


def test_loops_stay_apart_and_coils_become_channels(tmp_path):
    data = noise(1, 1, 1, 16, 2, 4, 3)
    path = saved(tmp_path / "a.nii", data, dim_5="DIM_EDIT", dim_6="DIM_COIL", dim_7="DIM_DYN")
    with open_scan(path) as source:
        readouts = list(source.readouts())
    wanted = data[0, 0, 0].transpose(3, 1, 2, 0).reshape(6, 4, 16).conj()
    assert np.array_equal([r.data for r in readouts], wanted)
    loops = reconstructed(path).spectra.dimensions
    assert [(d.name, len(d.values)) for d in loops] == [("repetition", 3), ("set", 2)]


def test_our_compartment_results_keep_their_spectra(tmp_path):
    data = noise(1, 1, 1, 16, 3, 2)
    path = saved(tmp_path / "a.nii", data, dim_5="DIM_USER_0", dim_5_info="compartment", dim_6="DIM_DYN")
    assert error(passed(path, tmp_path)[0], data.swapaxes(4, 5)) < 1e-6


def test_a_stack_stays_separate_slices(tmp_path):
    data = noise(4, 3, 3, 16)
    path = saved(tmp_path / "a.nii", data, MultiSliceThickness={"Value": 9.0})
    got, image, _ = passed(path, tmp_path)
    assert error(got, data) < 1e-6 and np.allclose(image.affine, AFFINE, atol=1e-3)
    grid = replace(GRID.with_shape((4, 3, 3)), thickness_mm=4.0)
    header = image_source("any", [], Header(1e8), grid, data[:, :, :, None, None], 1e-3).header
    assert (header.matrix, header.slices, header.fov_mm[2]) == ((4, 3, 1), 3, 4.0)


@pytest.mark.parametrize(
    ("given", "warning"),
    [
        ({"affine": None}, "placeholder"),
        ({"affine": np.diag([1e4, 1e4, 1e4, 1])}, "placeholder"),
        ({"PlaceholderGeometry": {"Value": True}}, "placeholder"),
        ({"affine": AFFINE + np.diag([0.1, 0, 0], 1)}, "squared"),
        ({"SpectralWidth": 1000}, "SpectralWidth"),
    ],
)
def test_doubts_are_warnings(tmp_path, given, warning):
    run = reconstructed(saved(tmp_path / "a.nii", noise(2, 3, 1, 16), **given))
    assert warning in " ".join([*run.warnings, *run.header.notes])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"kSpace": [True, False, False]}, "k-space"),
        ({"affine": AFFINE + np.diag([5, 0, 0], 1)}, "sheared"),
        ({"EchoTime": "short"}, "EchoTime"),
        ({"units": ("mm", "hz")}, "frequency"),
        ({"data": noise(2, 3, 1, 16).real}, "complex"),
        ({"data": noise(2, 3, 1, 16) * np.nan}, "not numbers"),
    ],
)
def test_refusals(tmp_path, given, cause):
    with pytest.raises(InputError, match=f"a.nii.*{cause}"):
        open_scan(saved(tmp_path / "a.nii", **{"data": noise(2, 3, 1, 16)} | given))


def test_a_plain_image_is_no_scan(tmp_path):
    nibabel.save(nibabel.Nifti1Image(np.ones((4, 4, 4), np.uint8), AFFINE), tmp_path / "a.nii.gz")
    with pytest.raises(InputError, match="not a scan"):
        open_scan(tmp_path / "a.nii.gz")
