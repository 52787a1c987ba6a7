"""The meaning and values of loops reach every output, which other tools then accept."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from nifti_mrs import tools
from nifti_mrs.create_nmrs import gen_nifti_mrs
from nifti_mrs.nifti_mrs import NIFTI_MRS
from nifti_mrs.validator import validate_nifti_mrs

import mrsinode
from tests.support.data import real
from tests.support.dicom import assert_valid

T = np.arange(512) * 5e-4
TE_S = [0.03, 0.144, 0.288]
PULSES = {"ON": {"PulseOffset": 1.9}, "OFF": {"PulseOffset": 7.5}}


def line(ppm):
    return np.exp((2j * np.pi * 123.2 * (4.65 - ppm) - 15) * T)


def foreign(path, fids, *dimensions):
    """Written by the nifti-mrs package, which conjugates."""
    image = gen_nifti_mrs(
        fids[None, None, None].conj(),
        5e-4,
        123.2,
        affine=np.diag([20.0, 20, 20, 1]),
        dim_tags=[*(tag for tag, _ in dimensions), None, None, None][:3],
    )
    for number, (tag, header) in enumerate(dimensions):
        image.set_dim_tag(4 + number, tag, header=header)
    image.add_hdr_field("RepetitionTime", 2.0)
    image.add_hdr_field("EchoTime", 0.03)
    image.add_hdr_field("EditPulse", PULSES)
    image.save(path)
    return path


@pytest.fixture
def edited(tmp_path):
    """NAA decays with the T2 that the fit assumes, and is halved when editing is on."""
    size = np.outer([0.5, 1], np.exp(-np.array(TE_S) / 0.3005))
    fids = line(2.008)[:, None, None] * size + (line(3.027) + line(3.21))[:, None, None] * 0.3
    fids += 1e-3 * np.random.default_rng(0).normal(size=fids.shape)
    edit, echo = {"EditCondition": ["ON", "OFF"]}, {"EchoTime": TE_S}
    return foreign(tmp_path / "edited.nii.gz", fids, ("DIM_EDIT", edit), ("DIM_INDIRECT_0", echo))


def described(path):
    image = NIFTI_MRS(str(path))
    validate_nifti_mrs(image)
    meta = image.hdr_ext.to_dict()
    return {
        meta[f"dim_{n}"]: {key: own for key, own in meta[f"dim_{n}_header"].items() if key != "Counter"}
        for n in (5, 6)
        if f"dim_{n}" in meta
    }


@pytest.mark.parametrize("route", ["direct", "mrd", "dicom", "again", "fit", "anonymized"])
def test_tags_and_values_survive_every_route(edited, tmp_path, route):
    mrsinode.recon(edited).save(tmp_path / "first")
    mrsinode.convert(edited, tmp_path / "a.h5", anonymize=route == "anonymized")
    given = {"direct": edited, "dicom": tmp_path / "first/dicom", "again": tmp_path / "first/spectra.nii"}
    result = (
        mrsinode.fit(tmp_path / "first")
        if route == "fit"
        else mrsinode.recon(given.get(route, tmp_path / "a.h5"))
    )
    result.save(out := tmp_path / "out")
    assert described(out / "spectra.nii") == {
        "DIM_INDIRECT_0": {"EchoTime": TE_S},
        "DIM_EDIT": {"EditCondition": ["ON", "OFF"]},
    }
    on, off = tools.split(NIFTI_MRS(str(out / "spectra.nii")), "DIM_EDIT", 0)
    assert np.abs(np.fft.fft(off[:].squeeze()[:, 0] - on[:].squeeze()[:, 0])).max() == pytest.approx(
        np.abs(np.fft.fft(0.5 * np.exp(-0.03 / 0.3005) * line(2.008))).max(), rel=0.02
    )
    objects = [pydicom.dcmread(path) for path in sorted(out.glob("dicom/spectra*.dcm"))]
    echoes = [own.SharedFunctionalGroupsSequence[0].MREchoSequence[0].EffectiveEchoTime for own in objects]
    assert echoes == [30, 30, 144, 144, 288, 288] and "EditCondition OFF" in objects[1].ImageComments
    assert json.loads((out / "spectra.json").read_text())["EchoTime"] == TE_S
    if route not in ("dicom", "anonymized"):
        assert NIFTI_MRS(str(out / "spectra.nii")).hdr_ext["EditPulse"] == PULSES
    assert_valid(out / "dicom" / "spectra_frame0003.dcm")


def test_each_frame_is_quantified_at_its_own_echo_time(edited, tmp_path):
    water = foreign(tmp_path / "water.nii.gz", 1e3 * line(4.65))
    mrsinode.fit(edited, water=water, ecc=False).save(tmp_path / "out")
    with open(tmp_path / "out" / "results.csv") as file:
        rows = [
            row
            for row in csv.DictReader(file)
            if (row["metabolite"], row["frame_EditCondition"]) == ("NAA", "OFF")
        ]
    assert [float(row["frame_EchoTime"]) for row in rows] == TE_S
    levels = [float(row["concentration_mm"]) for row in rows]
    assert np.ptp(levels) < 0.02 * levels[0]


def test_averaging_unlike_steps_warns(edited):
    said = mrsinode.recon(edited, settings={"collect.average": "contrast"}).warnings
    assert any("differ in EchoTime, but were averaged" in warning for warning in said)


def test_increments_and_a_users_own_key_are_kept(tmp_path):
    header = {
        "InversionTime": {"start": 0.1, "increment": 0.2},
        "Bval": {"Value": [0, 3], "Description": "b"},
    }
    scan = foreign(tmp_path / "a.nii.gz", np.outer(line(2), [1, 2]), ("DIM_USER_0", header))
    mrsinode.recon(scan).save(tmp_path / "out")
    assert described(tmp_path / "out/spectra.nii") == {"DIM_USER_0": header | {"InversionTime": [0.1, 0.3]}}


def test_spec2nii_anonymises_our_uids_and_the_sidecar_has_none(tmp_path):
    result = mrsinode.recon(real("dicom/press-xa60.dcm"))
    result.save(tmp_path)
    uid = pydicom.dcmread(real("dicom/press-xa60.dcm")).StudyInstanceUID.encode()
    subprocess.run(
        [Path(sys.executable).with_name("spec2nii"), "anon", "spectra.nii", "-f", "anon"],
        cwd=tmp_path,
        check=True,
    )
    assert uid in (tmp_path / "spectra.nii").read_bytes()
    assert uid not in nibabel.load(tmp_path / "anon.nii.gz").header.extensions[0].get_content()
    mrsinode.recon(tmp_path / "spectra.nii").save(tmp_path / "again")
    assert uid in (tmp_path / "again/dicom/spectra.dcm").read_bytes()
    sidecar = json.loads((tmp_path / "spectra.json").read_text())
    assert sidecar["ResonantNucleus"] == ["1H"] and sidecar["ScanningSequence"] == "SVS"
    assert sidecar["EchoTime"] == result.summary["scan"]["echo_time_ms"] / 1e3
    assert sidecar["SpectralWidth"] == pytest.approx(1 / result.spectra.dwell_s)
    assert not any(key.startswith(("Patient", "private")) for key in sidecar)


def test_data_without_a_place_have_the_standards_voxel(tmp_path):
    mrsinode.recon(real("mrd/press-ve11-phantom.h5")).save(tmp_path)
    for name in ("spectra.nii", "water.nii"):
        header = nibabel.load(tmp_path / name).header
        assert header["pixdim"][1:4].tolist() == [10_000] * 3 and not header["qform_code"]
        validate_nifti_mrs(NIFTI_MRS(str(tmp_path / name)))
    assert not mrsinode.fit(tmp_path).summary["scan"]["geometry_known"]


@pytest.mark.parametrize("route", ["nifti", "dicom"])
def test_a_single_edit_step_keeps_its_condition(edited, tmp_path, route):
    mrsinode.recon(edited).save(tmp_path / "both")
    given = sorted(tmp_path.glob("both/dicom/spectra*.dcm"))[1]
    if route == "nifti":
        tools.split(NIFTI_MRS(str(edited)), "DIM_EDIT", 0)[1].save(given := tmp_path / "off.nii.gz")
    mrsinode.recon(given).save(tmp_path / "one")
    mrsinode.fit(tmp_path / "one").save(tmp_path / "fitted")
    for name in ("one", "fitted"):
        validate_nifti_mrs(image := NIFTI_MRS(str(tmp_path / name / "spectra.nii")))
        assert image.hdr_ext.to_dict()["EditCondition"] == ["OFF"]
