"""Scans that name no patient."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest

from mrsinode.replaying.stream import mask_image
from protocols.mrd.wire import Id
from readers.volumes import read_anatomy
from tests.support.data import real
from tests.support.examination import archive, entries, patient, summary, uids, until
from tests.support.node import running_node
from tests.support.peer import said, wire

pytestmark = pytest.mark.usefixtures("quick")
ONE = patient(1)
NOBODY = {"patient_name": "", "patient_id": "", "study_uid": ""}


def anatomy():
    image = mask_image(ONE.mask)
    return wire(
        Id.IMAGE, replace(image, data=np.random.default_rng(0).random(image.data.shape, "f4"), meta={})
    )


def last_object(folder):
    return pydicom.dcmread(folder / entries(folder)[-1].name / "dicom/spectra.dcm")


def test_identity_comes_from_the_images_of_the_same_frame_only(tmp_path):
    with running_node(tmp_path) as port:
        assert not said(ONE.send(port, before=anatomy()), "ERROR")
        assert "no patient" not in said(ONE.send(port, "signal", header=ONE.header(**NOBODY)), "WARNING")
        named = last_object(tmp_path)
        assert (named.PatientName, named.PatientID, named.StudyInstanceUID) == (
            "Patient^Number1",
            "ID-1",
            "1.2.4.1",
        )
        assert "anatomy" in summary(tmp_path, entries(tmp_path)[-1])["constants"]["scans_used"]
        assert "no patient" in said(ONE.send(port, "signal", header=patient(2).header(**NOBODY)), "WARNING")
        ONE.send(port, "noise", header=ONE.header(patient_id="second in this frame"))
        assert "no patient" in said(ONE.send(port, "signal", header=ONE.header(**NOBODY)), "WARNING")
        assert not last_object(tmp_path).PatientID


def test_a_real_dicom_series_names_its_own_examination(tmp_path):
    series = read_anatomy(real("anatomy/head-t1")).exam
    with running_node(tmp_path, anatomy=real("anatomy/head-t1")) as port:
        replies = ONE.send(port, "signal", header=ONE.header(**NOBODY))
        assert "--anatomy was not used" in said(replies, "WARNING") and not last_object(tmp_path).PatientID
        ONE.send(
            port, "signal", header=ONE.header(**NOBODY, frame_of_reference_uid=series.frame_of_reference_uid)
        )
    named = last_object(tmp_path)
    assert (named.PatientID, named.StudyInstanceUID) == (series.patient_id, series.study_uid) != ("", "")


def test_unnamed_results_are_held_until_images_name_them(tmp_path):
    with archive() as (to, stored), running_node(tmp_path, dicom_to=to, hold_unnamed=True) as port:
        assert "held back" in said(ONE.send(port, "signal", header=ONE.header(**NOBODY)), "WARNING")
        held = uids(tmp_path)
        assert entries(tmp_path)[0].held and not list(tmp_path.glob("outbox/pending/*"))
        ONE.send(port, before=anatomy())
        until(lambda: uids(tmp_path) == set(stored))
    assert not held & set(stored)
    assert {dataset.PatientID for dataset in stored.values()} == {"ID-1"}
