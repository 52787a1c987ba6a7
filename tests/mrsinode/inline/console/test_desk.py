"""What the page is told of an examination, and the work on its images, without a browser."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from mrsinode.inline.console.desk import Desk, Opening, Question
from mrsinode.inline.console.overview import Overview
from mrsinode.inline.console.sequences import Order, write_sequence
from mrsinode.inline.console.slabs import Entered, Slab
from mrsinode.inline.console.traces import saved_traces
from mrsinode.inline.examination.gallery import Gallery, Series, Verdict
from mrsinode.inline.examination.record import Examination
from mrsinode.inline.node import Node
from mrsinode.inline.site import NodeSettings
from readers.pulseq.signature import find, read_signed
from recon_core.errors import InputError
from recon_core.model.geometry import Grid, transform
from recon_core.model.volume import Volume
from tests.support.console import drawing, unpacked_board
from tests.support.examination import patient
from tests.support.receiving import EXAM, noise_volume, receiving_node

IMAGE = replace(noise_volume((24, 20, 6), np.eye(3)), exam=EXAM)
SLAB = Slab.on(Grid.from_affine(IMAGE.data.shape, IMAGE.affine).with_shape((12, 10, 1)), "1H")


def labelled(box, names, **fields):
    data = np.zeros(IMAGE.data.shape, np.uint8)
    data[box] = 1
    return replace(IMAGE, data=data, label_names=names, **fields)


@pytest.fixture
def filed(tmp_path):
    """A desk, its gallery, and the digests of an anatomy and of its proposal."""
    gallery = Gallery(Examination(tmp_path, EXAM))
    anatomy = gallery.keep("anatomy", IMAGE)
    proposal = gallery.keep("mask", labelled(np.s_[2:20, 4:18], {1: "brain"}, automatic=(1,)))
    gallery.file_series("t1", Series(time=1, anatomies=[anatomy]))
    gallery.file_verdict(anatomy, Verdict(mask=proposal))
    return Desk(tmp_path, gallery.examination.folder.name), gallery, anatomy, proposal


def test_an_outline_opens_over_the_proposal_which_erasing_uncovers(filed):
    desk, gallery, anatomy, proposal = filed
    outline = gallery.keep("mask", labelled(np.s_[4:8, 6:10, 1:5], {1: "GTV"}))
    about, _, drawn, under = unpacked_board(
        desk.opened(Opening(anatomy=anatomy, mask=proposal, outline=outline))
    )
    assert [(own["name"], own["automatic"]) for own in about["labels"]] == [("brain", True), ("GTV", False)]
    assert (drawn[5, 7, 2], under[5, 7, 2], np.count_nonzero(drawn == 2)) == (2, 1, 64)
    assert about["notes"] == []


def test_a_mask_that_reaches_beyond_the_image_is_said_to(filed):
    desk, gallery, anatomy, _ = filed
    larger = gallery.keep("mask", Volume(np.ones((48, 20, 6), "u1"), IMAGE.affine, label_names={1: "liver"}))
    assert (
        "does not hold all of liver"
        in unpacked_board(desk.opened(Opening(anatomy=anatomy, mask=larger)))[0]["notes"][0]
    )


def test_another_examinations_image_cannot_be_opened(filed, tmp_path):
    other = Gallery(Examination(tmp_path, replace(EXAM, patient_id="P-18")))
    with pytest.raises(InputError, match="no such"):
        filed[0].opened(Opening(anatomy=other.keep("anatomy", noise_volume(seed=5))))


@pytest.mark.parametrize(
    ("box", "encodes", "cause"),
    [
        (np.s_[4, 6, 2], "4x4", r"label 2 \(dot\) fills less than half"),
        (np.s_[4:8, 6:10], "13x4", "more than the matrix"),
        (np.s_[4:8, 6:10], "many", "The block of encodes must be"),
        (np.s_[4:8, 6:10], "2x1", "fewer signals"),
    ],
)
def test_the_forecast_says_what_would_stop_the_scan(filed, box, encodes, cause):
    desk, _, anatomy, proposal = filed
    about, _, drawn, _ = unpacked_board(desk.opened(Opening(anatomy=anatomy, mask=proposal)))
    drawn[box] = 2
    sent = drawing(anatomy, drawn, [*about["labels"], {"value": 2, "name": "dot"}])
    with pytest.raises(InputError, match=cause):
        desk.forecast(Question(drawing=sent, slab=SLAB, method="slam", encodes=encodes))


def test_a_plan_for_an_empty_label_is_refused_in_the_pages_terms(filed):
    desk, _, anatomy, proposal = filed
    about, _, drawn, _ = unpacked_board(desk.opened(Opening(anatomy=anatomy, mask=proposal)))
    sent = drawing(anatomy, drawn, [*about["labels"], {"value": 2, "name": "dot"}])
    with pytest.raises(InputError, match="label is empty"):
        desk.plan(Question(drawing=sent, slab=SLAB, method="slam", encodes="4x4", target=2))


def test_an_entered_slab_has_its_normal_and_is_refused_without_one():
    typed = {"matrix": (8, 6, 1), "fov_mm": (200, 180, 20), "centre_mm": (1, 2, 3), "nucleus": "p31"}
    slab = Entered(**typed, normal=(0, -3, 4)).slab()
    assert slab.nucleus == "31P"
    assert np.allclose(slab.axes[1:], [[0, 0.8, 0.6], [0, -0.6, 0.8]])
    with pytest.raises(InputError, match="no direction"):
        Entered(**typed, normal=(0, 0, 0)).slab()


def test_a_node_without_examinations_has_a_state(tmp_path):
    with closing(Node(NodeSettings(tmp_path))) as node:
        state = Overview(node).state("gone")
    assert (state["examinations"], state["examination"], state["node"]["faults"]) == ([], None, [])


def test_each_scan_is_listed_under_its_own_patient_and_a_grid_shows_the_voxel_asked_for(tmp_path, quick):
    first, second = patient(1), patient(2)
    with receiving_node(tmp_path, dicom_port=None) as running:
        first.send(running.port, "signal")
        second.send(running.port, "noise")
        second.send(
            running.port, "signal", header=second.header("lost", frame_of_reference_uid="", study_uid="")
        )
        overview = Overview(running.node)
        states = [overview.state(own["name"])["examination"] for own in overview.state("")["examinations"]]
    listed = [
        (own["patient"] and own["patient"]["id"], [s["protocol"] for s in own["scans"]]) for own in states
    ]
    assert listed == [(None, ["lost"]), ("ID-2", ["noise"]), ("ID-1", ["signal"])]

    (scan,) = states[2]["scans"]
    grid = Slab(**scan["slab"]).grid()
    assert grid.same_box(first.scan.phantom.grid) and scan["central"] == (6, 5, 1)
    at = tuple(transform(grid.affine, np.array([4.2, 0.9, 0])))
    (row,) = saved_traces(tmp_path / scan["name"] / "spectra.nii", at)["rows"]
    assert row["name"].startswith("Voxel (4, 1, 0)")
    wanted = np.fft.fftshift(np.fft.fft(first.offline("signal")[0, 4, 1, 0]))
    got = (np.array(row["real"]) + 1j * np.array(row["imag"])) * row["peak"] / 1000
    assert np.abs(got[:, None] - wanted).min(axis=1).max() < 2e-3 * row["peak"]


def test_a_mask_from_half_of_the_series_is_said_to_be(filed):
    desk, gallery, anatomy, _ = filed
    half = gallery.keep("mask", Volume(np.ones((24, 20, 3), "u1"), IMAGE.affine, automatic=(1,)))
    (note,) = unpacked_board(desk.opened(Opening(anatomy=anatomy, mask=half)))[0]["notes"]
    assert "span only 50%" in note


def test_the_node_finds_a_sequence_that_the_console_wrote(filed, tmp_path):
    desk, _, anatomy, proposal = filed
    about, _, drawn, _ = unpacked_board(desk.opened(Opening(anatomy=anatomy, mask=proposal)))
    sent = drawing(anatomy, drawn, about["labels"])
    plan = desk.plan(Question(drawing=sent, slab=SLAB, method="slam", encodes="2x2", target=1))["plan"]
    with closing(Node(NodeSettings(tmp_path, console_port=0))) as node:
        order = Order(kind="fid", tr_ms=" 800,5", averages="2")
        write_sequence(desk.plan_table(plan), order, None, node.site.planned)
        (listed,) = Overview(node).state("")["examination"]["plans"][0]["sequences"]
    assert listed["tr_ms"] == 800.5 and "No scanner has played" in listed["warnings"][0]
    signature = read_signed(desk.plan_table(plan).with_name(listed["name"])).signature
    with closing(Node(NodeSettings(tmp_path))) as node:  # also after a restart without the console
        assert find(node.site.sequences, signature)
