"""From objects in any order to volumes, each with its own examination."""

import os
import time
from dataclasses import replace

import pytest
from highdicom.legacy import LegacyConvertedEnhancedMRImage
from pydicom import dcmread, uid

from mrsinode.inline.examination.inbox import Inbox
from mrsinode.inline.receiving.worker import Worker
from mrsinode.inline.site import NodeSettings
from mrsinode.inline.upkeep.retention import DAY_S, Sweep
from readers.dicom.files import read_exam
from readers.dicom.series import read_series
from tests.support.data import real
from tests.support.masks import rectangle, write_rtstruct
from tests.support.receiving import EXAM, noise_volume, receiving_node, same_volume, write_series

VOLUME = noise_volume((12, 10, 6))
PLANES = {
    "transverse": [(1, 0, 0), (0, 1, 0), (0, 0, 1)],
    "sagittal": [(0, 1, 0), (0, 0, -1), (-1, 0, 0)],
    "coronal": [(1, 0, 0), (0, 0, -1), (0, 1, 0)],
}


def test_a_series_out_of_order_repeated_and_in_parts(tmp_path, node):
    files = write_series(tmp_path, VOLUME)
    node.send([files[n] for n in (5, 0, 1, 0)])
    assert not node.anatomies() and "missing" in node.gallery().problems()[0]
    node.send([files[n] for n in (3, 1, 4, 2)])
    assert same_volume(node.anatomies()["t1"], VOLUME) and not node.gallery().problems()
    (before,) = node.gallery().anatomies()
    node.send(files)
    assert node.gallery().anatomies() == [before]


def test_a_scout_gives_each_plane_and_a_field_map_its_first_magnitude(tmp_path, node):
    stacks = {name: noise_volume((12, 10, 3), axes, len(name)) for name, axes in PLANES.items()}
    files = [file for own in stacks.values() for file in write_series(tmp_path, own, "scout", series="1.5")]
    for seed, echo_ms, kind in ((1, 2, "P"), (2, 5, "M"), (0, 3, "M")):
        attributes = {"EchoTime": echo_ms, "ImageType": ["ORIGINAL", "PRIMARY", kind]}
        files += write_series(tmp_path, noise_volume(seed=seed), "map", series="1.6", **attributes)
    node.send(files[::2] + files[1::2])
    found = node.anatomies()
    assert same_volume(found.pop("map"), noise_volume()) and len(found) == 3
    assert all(same_volume(found[f"scout ({name})"], own) for name, own in stacks.items())


@pytest.mark.filterwarnings("ignore")
def test_an_enhanced_object_is_placed_as_its_classic_images(tmp_path, node):
    for file in sorted(real("anatomy/head-t1").iterdir())[:3]:
        (tmp_path / file.name).write_bytes(file.read_bytes())
    images = [dcmread(file) for file in tmp_path.glob("*.dcm")]
    wanted = read_series(next(tmp_path.glob("*.dcm")))
    LegacyConvertedEnhancedMRImage(images, uid.generate_uid(), 9, uid.generate_uid(), 1).save_as(
        tmp_path / "e"
    )
    node.send([tmp_path / "e"])
    (found,) = node.anatomies(read_exam(images[0])).values()
    assert same_volume(found, wanted)


def test_nothing_crosses_even_under_the_same_uids(tmp_path, node):
    exams = [EXAM, replace(EXAM, patient_id="P-18"), replace(EXAM, frame_of_reference_uid="1.2.7")]
    volumes = [noise_volume((12, 10, 1), seed=seed) for seed in range(3)]
    for n, (exam, volume) in enumerate(zip(exams, volumes, strict=True)):
        node.send(write_series(tmp_path / str(n), volume, exam=exam, series="1.5", SOPInstanceUID="1.6"))
    for exam, volume in zip(exams, volumes, strict=True):
        (found,) = node.anatomies(exam).values()
        assert (found.data == volume.data).all() and found.exam.patient_id == exam.patient_id


def test_a_damaged_image_is_shown_as_a_problem(tmp_path, node):
    node.send(write_series(tmp_path, VOLUME, "short", PixelData=bytes(8)))
    node.send(write_series(tmp_path, VOLUME, "nowhere", ImagePositionPatient=None))
    short, nowhere = node.gallery().problems()
    assert short.startswith("short: An image holds fewer pixels") and "position" in nowhere


def test_contours_in_another_frame_than_the_first_structures_are_no_mask(tmp_path, node):
    box = [rectangle((0, 20), (0, 20), z) for z in (20, 24)]
    named = {"PatientName": EXAM.patient_name, "PatientID": EXAM.patient_id, "SeriesInstanceUID": "1.7"}
    dataset = dcmread(path := write_rtstruct(tmp_path / "set.dcm", {"empty": [], "GTV": box}, **named))
    empty, drawn = dataset.StructureSetROISequence
    empty.ReferencedFrameOfReferenceUID = EXAM.frame_of_reference_uid
    drawn.ReferencedFrameOfReferenceUID = "1.2.7"
    dataset.save_as(path)
    node.send([path])
    assert not node.gallery().mask() and "another frame of reference" in node.gallery().problems()[0]


def test_a_restart_takes_up_what_was_confirmed(tmp_path, in_thread, monkeypatch):
    files = write_series(tmp_path, VOLUME)
    with monkeypatch.context() as stalled:
        stalled.setattr("mrsinode.inline.receiving.dispatcher.Dispatcher.start", lambda _: None)
        with receiving_node(tmp_path / "node") as node:
            node.send(files[:4])
    with receiving_node(tmp_path / "node") as node:
        assert node.anatomies()["t1"].data.shape[2] == 4
        node.send(files[4:])
        assert same_volume(node.anatomies()["t1"], VOLUME)


def test_a_series_that_crashes_the_worker_is_given_up(tmp_path, node, monkeypatch):
    tries = []
    with monkeypatch.context() as crashing:
        crashing.setattr(Worker, "do", lambda _, *job: tries.append(job) or "")
        node.send(write_series(tmp_path, VOLUME))
        assert "crashed" in node.gallery().problems()[0] and len(tries) == 2
    node.send(write_series(tmp_path, VOLUME, "next"))
    assert list(node.anatomies()) == ["next"]


def test_images_without_a_scan_go_with_the_raw_data(tmp_path, node):
    node.send(write_series(tmp_path, VOLUME))
    output, gallery = tmp_path / "node", node.gallery()

    def left_after(days, **settings):
        list(Sweep(NodeSettings(output, **settings), time.time() + days * DAY_S).everything())
        return len(Inbox(output).series()), len(gallery.anatomies())

    assert left_after(0.5, keep_days=0) == left_after(29, keep_results_days=1) == (1, 1)
    assert left_after(31) == (0, 0) and not os.listdir(output / "examinations")
