"""The played examination, against a plain storage service and a node."""

from dataclasses import replace
from io import BytesIO
from time import monotonic

import numpy as np
import pytest
from pydicom import dcmread

from mrsinode.replaying.examination import PlayedExamination
from protocols.nifti import write_volume
from readers.volumes import read_anatomy, read_mask
from recon_core.errors import InputError
from recon_core.model.geometry import transform
from recon_core.phantoms.head import BRAIN, LESION, synthetic_head
from recon_core.phantoms.head_scan import scan_head, slab_through
from recon_core.segmentation.head import segment_head
from tests.support.data import real
from tests.support.dicom import assert_valid
from tests.support.examination import archive, entries, summary
from tests.support.node import running_node


@pytest.fixture(scope="module")
def head():
    return synthetic_head()


def test_the_synthetic_head_is_segmented_with_its_tumour_in_the_brain(head):
    found, true = segment_head(head.t1).data == BRAIN, np.isin(head.labels.data, (BRAIN, LESION))
    assert 2 * (found & true).sum() / (found.sum() + true.sum()) > 0.9
    assert found[head.labels.data == LESION].mean() > 0.99


def test_the_images_arrive_as_a_series_of_the_scans_examination(head, tmp_path):
    played = PlayedExamination.synthetic()
    played = replace(played, images=played.images[40:44])
    with archive() as (destination, stored):
        played.send_images(destination)
    assert list(stored) == [dcmread(BytesIO(content)).SOPInstanceUID for content in played.images]
    for number, content in enumerate(played.images):
        (tmp_path / f"{number}.dcm").write_bytes(content)
    assert_valid(tmp_path / "0.dcm")
    series, exam = read_anatomy(tmp_path), played.scan.header.exam
    for field in ("patient_id", "patient_name", "study_uid", "frame_of_reference_uid"):
        assert getattr(series.exam, field) == getattr(exam, field) != ""
    places = transform(series.affine, np.argwhere(np.ones(series.data.shape)))
    indices = np.round(transform(np.linalg.inv(head.t1.affine), places)).astype(int)
    assert np.array_equal(series.data.ravel(), head.t1.data[tuple(indices.T)])


def test_a_scan_of_a_real_head_returns_the_lesions_spectrum(tmp_path):
    exam = read_anatomy(real("anatomy/head-t1")).exam
    labels = read_mask([real("anatomy/head-labels.nii.gz")])
    with pytest.raises(InputError, match="has no label 6"):
        slab_through(labels)
    brain = np.argwhere(labels.data == BRAIN)
    places = transform(labels.affine, brain)
    lesion = brain[np.linalg.norm(places - places.mean(axis=0) - (-28, 25, 20), axis=1) < 20]
    labels.data[tuple(lesion.T)] = LESION
    write_volume(tmp_path / "mask.nii", labels.data, labels.affine)
    played = PlayedExamination(scan_head(labels, slab_through(labels, matrix=(12, 12, 1)), exam, points=256))

    with running_node(tmp_path / "node", mask=tmp_path / "mask.nii") as port:
        to = f"127.0.0.1:{port}"
        assert not played.send_noise(to).dicom
        played.send_water(to)
        began = monotonic()
        returned = played.send_csi(to, duration_s=0.3)
        assert monotonic() - began > 0.3

    used = summary(tmp_path / "node", entries(tmp_path / "node")[-1])["constants"]["scans_used"]
    assert {"noise", "water"} <= set(used)
    ratios = []
    for dataset in (dcmread(BytesIO(content)) for content in returned.dicom.values()):
        if "SpectroscopyData" in dataset and "water" not in dataset.SeriesDescription:
            assert dataset.FrameOfReferenceUID == exam.frame_of_reference_uid
            spectrum = np.abs(np.fft.fft(np.frombuffer(dataset.SpectroscopyData, "<c8")))
            ppm = 4.65 + np.fft.fftfreq(len(spectrum), 1 / dataset.SpectralWidth) / 123.25
            choline, naa = (spectrum[np.abs(ppm - line) < 0.06].max() for line in (3.2, 2.01))
            ratios.append(choline / naa)
    _, normal, _, tumour = ratios
    assert normal < 0.7 and tumour > 2
