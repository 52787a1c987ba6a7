"""The masks that are proposed or received, and the scans that take them."""

import time
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pydicom import dcmread

from mrsinode.inline.examination.inbox import Inbox
from mrsinode.inline.site import NodeSettings
from mrsinode.inline.upkeep.retention import DAY_S, Sweep
from mrsinode.replaying.stream import mask_image
from protocols.mrd.wire import Id
from protocols.nifti import write_volume
from readers.dicom.files import read_exam
from readers.dicom.series import read_series
from readers.volumes import read_mask
from recon_core.compartments.regions import moved
from recon_core.phantoms.head import LESION, synthetic_head
from recon_core.phantoms.head_scan import scan_head, slab_through
from recon_core.segmentation.head import segment_head
from tests.support.data import real
from tests.support.examination import Patient, entries, same, summary
from tests.support.masks import centre_mm, rectangle, write_rtstruct
from tests.support.peer import CLOSE, exchange, opening, said, spectra_in, wire
from tests.support.receiving import EXAM, noise_volume, receiving_node, same_volume, write_series

pytestmark = pytest.mark.usefixtures("shared_outlines")
BLANK = replace(noise_volume(), data=np.zeros((12, 10, 2)))
AUTO = {"mask": ["auto"]}


@cache
def head():
    made = synthetic_head(voxel_mm=4.0)
    scaled = np.round(made.t1.data * (2000 / made.t1.data.max())).astype("u2")
    return replace(made, t1=replace(made.t1, data=scaled))


@cache
def subject():
    slab = slab_through(head().labels, matrix=(6, 6, 1))
    return Patient(scan_head(head().labels, slab, EXAM, points=64, channels=1))


def scan(node, exam=EXAM, config="slim", **how):
    """The replies, and the summary."""
    header, output = replace(subject().scan.header, exam=exam), node.node.settings.output
    replies = subject().send(node.port, "signal", config=config, header=header, **how)
    return replies, summary(output, entries(output)[-1])


def outline(path, exam=EXAM):
    x, y, z = centre_mm(head().labels, LESION)
    box = [rectangle((x - 14, x + 14), (y - 14, y + 14), z + dz) for dz in range(-12, 13, 4)]
    named = {"PatientName": exam.patient_name, "PatientID": exam.patient_id, "SeriesInstanceUID": "1.7"}
    write_rtstruct(path, {"GTV": box}, frame=exam.frame_of_reference_uid, **named)
    return path


def test_a_real_head_gets_a_proposal_from_the_worker_and_a_whole_mask_replaces_it(tmp_path):
    files = sorted(real("anatomy/head-t1").iterdir())
    exam, labels = read_exam(dcmread(files[0])), read_mask([real("anatomy/head-labels.nii.gz")])
    with receiving_node(tmp_path, AUTO) as node:
        node.send(files)
        gallery = node.gallery(exam)
        proposal = gallery.load("proposal", gallery.mask().digest)
        assert gallery.mask().source == "automatic" and proposal.label_names == {1: "brain", 2: "scalp"}
        assert same_volume(node.anatomies(exam)["t1_fl2d_sag"], anatomy := read_series(files[0]))
        assert np.allclose(proposal.affine, anatomy.affine)
        assert np.mean(proposal.data != segment_head(anatomy).data) < 1e-4
        node.send([real("anatomy/head-seg.dcm")])
        received = gallery.load("mask", node.gallery(exam).mask().digest)
        assert not received.automatic and np.allclose(centre_mm(received, 1), centre_mm(labels, 1), atol=0.01)


@pytest.mark.usefixtures("in_thread")
class TestScans:
    def test_a_scan_takes_the_proposal_and_then_the_outline_over_it(self, tmp_path):
        output = tmp_path / "node"
        with receiving_node(output, AUTO) as node:
            node.send(write_series(tmp_path, head().t1, "mprage"))
            replies, result = scan(node)  # at once, so that it has to wait
            gallery = node.gallery()
            proposal = gallery.load("mask", gallery.mask().digest)
            assert same(spectra_in(replies), subject().offline("signal", method="slim", mask=proposal))
            assert (
                "automatic" in said(replies, "WARNING") and result["constants"]["mask_source"] == "automatic"
            )
            named = result["constants"]["volumes_used"]
            assert named["anatomy"] == "mprage" and "mprage" in named["mask"]

            ours = sorted(output.glob("2*/dicom/*.dcm"))
            assert any("Mask: The automatic" in dcmread(file).get("ImageComments", "") for file in ours)
            node.send(ours)
            assert len(Inbox(output).series()) == 1

            node.send([outline(tmp_path / "gtv.dcm", replace(EXAM, patient_name="MUELLER^EVA^M"))])
            node.send(write_series(tmp_path, BLANK, "no head"))
            replies, result = scan(node)
            mask = gallery.load("mask", gallery.mask().digest)
            assert mask.label_names == {1: "brain", 2: "scalp", 3: "GTV"} and mask.automatic == (1, 2)
            assert np.linalg.norm(centre_mm(mask, 3) - centre_mm(head().labels, LESION)) < 1
            assert same(spectra_in(replies), subject().offline("signal", method="slim", mask=mask))

            stranger = replace(EXAM, patient_name="Roe^Ann", patient_id="P-18")
            assert "CannotUnderstand" in node.store([outline(tmp_path / "other.dcm", stranger)])
            assert "another patient's" in " ".join(node.gallery().problems())
            assert "mask_source" in scan(node, replace(EXAM, patient_name="xxxx"))[1]["constants"]
            for exam in (stranger, replace(EXAM, frame_of_reference_uid="1.2.7")):
                assert "no anatomical images" in said(scan(node, exam)[0], "WARNING")
        list(Sweep(NodeSettings(output), time.time() + 31 * DAY_S).everything())
        assert not Inbox(output).series() and [shown.name for shown in gallery.anatomies()] == ["mprage"]
        assert gallery.load("mask", gallery.mask().digest).label_names[3] == "GTV"

    def test_unasked_a_proposal_is_only_shown_and_a_refusal_reaches_the_scan(self, tmp_path):
        other = replace(EXAM, frame_of_reference_uid="1.2.7")
        with receiving_node(tmp_path / "node") as node:
            node.send(write_series(tmp_path, head().t1) + write_series(tmp_path, BLANK, exam=other))
            assert node.gallery().anatomies()[0].proposal and not node.gallery().mask()
            assert "fell back to CSI" in said(scan(node)[0], "WARNING")
        with receiving_node(tmp_path / "node", AUTO | {"tissues": ["auto"]}) as node:
            refusal = node.gallery(other).anatomies()[0].refusal
            assert refusal and refusal in said(scan(node, other)[0], "WARNING")
            _, result = scan(node, config='method = "slim"\n[fit]\npreset = "brain-1h"')
            assert {"mask", "tissues"} <= result["constants"]["volumes_used"].keys()

    @pytest.mark.parametrize("way", ["session", "scan", "no UID"])
    def test_images_in_the_stream_count(self, tmp_path, way):
        t1, exam = (
            head().t1,
            replace(EXAM, frame_of_reference_uid="", study_uid="") if way == "no UID" else EXAM,
        )
        slices = [
            replace(t1, data=t1.data[..., [z]], affine=moved(t1.affine, (0, 0, z)))
            for z in range(t1.data.shape[2])
        ]
        images = b"".join(wire(Id.IMAGE, mask_image(own, "Image")) for own in (*slices[::-1], noise_volume()))
        with receiving_node(tmp_path, AUTO, dicom_port=None) as node:
            if way == "session":
                exchange(node.port, opening("default", subject().scan.header) + images + CLOSE)
            replies, result = scan(node, exam, before=images * (way != "session"))
        assert result["constants"]["mask_source"] == "automatic" and "ignored" not in said(replies, "WARNING")
        assert [own["name"] for own in result["compartments"]] == ["other", "brain", "scalp"]

    def test_the_servers_outline_lies_over_its_anatomy_for_one_examination(self, tmp_path):
        t1, lesion = head().t1, head().labels.data == LESION
        write_volume(tmp_path / "t1.nii", t1.data, t1.affine)
        write_volume(tmp_path / "lesion.nii", lesion.astype("u1"), t1.affine)
        options = {"mask": ["auto", tmp_path / "lesion.nii"], "anatomy": tmp_path / "t1.nii"}
        with receiving_node(tmp_path / "node", options, dicom_port=None) as node:
            assert [own["name"] for own in scan(node)[1]["compartments"]][1:] == ["brain", "scalp", "lesion"]
            assert "compartments" not in scan(node, replace(EXAM, patient_id="P-18"))[1]
