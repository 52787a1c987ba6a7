"""Writing a head's mask as DICOM SEG, with references to its images."""

from collections.abc import Iterator
from dataclasses import replace

from pydicom.uid import MRImageStorage

from benchmarks.harness import Row, best_of
from protocols.dicom.common import Study, to_bytes
from protocols.dicom.segmentation import segmentation_object
from recon_core.model.header import Exam, Header
from recon_core.model.volume import SourceImage
from recon_core.phantoms.head import synthetic_head

LIMIT_S = 0.2


def measure() -> Iterator[Row]:
    head, exam = synthetic_head(voxel_mm=1.0), Exam(study_uid="1.2.1", frame_of_reference_uid="1.2.2")
    sources = tuple(SourceImage("1.2.3", MRImageStorage, f"1.2.4.{z}") for z in range(head.t1.data.shape[2]))
    anatomy, study = replace(head.t1, exam=exam, sources=sources), Study(Header(123e6, exam=exam))
    ours = best_of(lambda: to_bytes(segmentation_object(study, head.labels, anatomy)))
    yield Row("DICOM SEG of 3 labels, 236 × 236 × 180, with references", ours, LIMIT_S, "the limit", 1)
