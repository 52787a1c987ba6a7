"""A node that receives, and small series for dcmtk's storescu to send it."""

import subprocess
import threading
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from mrsinode.inline.examination.gallery import Gallery
from mrsinode.inline.examination.inbox import Inbox
from mrsinode.inline.examination.record import Examination
from mrsinode.inline.node import Node
from mrsinode.inline.site import NodeSettings
from recon_core.model.geometry import Grid
from recon_core.model.header import Exam
from recon_core.model.volume import Volume
from recon_core.phantoms.phantom import oblique_axes
from tests.support.data import tool
from tests.support.examination import until

EXAM = Exam(patient_name="Müller^Eva", patient_id="P-17", study_uid="1.2.9", frame_of_reference_uid="1.2.8")


@dataclass
class Receiving:
    node: Node
    port: int

    def run(self, program, *arguments, files=()):
        dcmtk = Path(tool("dcmdump")).parent  # pynetdicom installs programs of the same names
        command = [
            dcmtk / program,
            "-v",
            *arguments,
            "127.0.0.1",
            str(self.node.dicom_port),
            *map(str, files),
        ]
        return subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=60
        )

    def store(self, files, *options):
        """What storescu said."""
        return self.run("storescu", "-R", *options, files=files).stdout

    def send(self, files, *options):
        assert self.store(files, *options).count("Store Response (Success)") == len(files)

    def gallery(self, exam=EXAM):
        """Once the node has nothing left to do."""
        output = self.node.settings.output
        until(lambda: not Inbox(output).work())
        return Gallery(Examination(output, exam))

    def anatomies(self, exam=EXAM):
        gallery = self.gallery(exam)
        return {shown.name: gallery.load("anatomy", shown.digest) for shown in gallery.anatomies()}


@contextmanager
def receiving_node(folder, options=None, **settings):
    chosen = NodeSettings(folder, port=0, options=options or {}, **{"dicom_port": 0} | settings)
    with closing(Node(chosen)) as node:
        server = node.listen()
        thread = threading.Thread(target=server.serve, args=(node.stopping,))
        thread.start()
        try:
            yield Receiving(node, server.port)
        finally:
            node.stopping.set()
            thread.join()


def noise_volume(shape=(12, 10, 4), axes=None, seed=0):
    axes = oblique_axes(10, -15, 20) if axes is None else np.array(axes, float)
    grid = Grid(shape, np.array(shape) * (2.0, 3.0, 5.0), np.array([11.0, -7.0, 23.0]), axes)
    return Volume(np.random.default_rng(seed).integers(0, 4000, shape).astype("u2"), grid.affine)


def write_series(folder, volume, name="t1", exam=EXAM, series=None, **attributes):
    """A classic MR image for each slice, placed by the plain rule of PS3.3 C.7.6.2."""
    folder.mkdir(exist_ok=True)
    steps, series, paths = volume.affine[:3, :3].T, series or uid.generate_uid(), []
    spacing = np.linalg.norm(steps, axis=1)
    for z in range(volume.data.shape[2]):
        image = Dataset()
        image.file_meta = FileMetaDataset()
        image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        image.update(
            {
                "SpecificCharacterSet": "ISO_IR 100",
                "SOPClassUID": uid.MRImageStorage,
                "SOPInstanceUID": uid.generate_uid(),
                "ImageType": ["ORIGINAL", "PRIMARY", "M"],
                "Modality": "MR",
                "PatientName": exam.patient_name,
                "PatientID": exam.patient_id,
                "StudyInstanceUID": exam.study_uid,
                "FrameOfReferenceUID": exam.frame_of_reference_uid,
                "SeriesInstanceUID": series,
                "SeriesDescription": name,
                "ImagePositionPatient": np.round(volume.affine[:3, 3] + z * steps[2], 5).tolist(),
                "ImageOrientationPatient": np.round(steps[:2] / spacing[:2, None], 8).ravel().tolist(),
                "PixelSpacing": np.round(spacing[1::-1], 6).tolist(),
            }
        )
        image.set_pixel_data(volume.data[..., z].T.astype("u2"), "MONOCHROME2", 16)
        image.update(attributes)
        paths.append(folder / f"{image.SOPInstanceUID[-20:]}.dcm")
        image.save_as(paths[-1], enforce_file_format=True)
    return paths


def same_volume(got, wanted):
    """Every voxel has its value at its place in the patient, whichever way the slices are ordered."""
    indices = np.indices(wanted.data.shape).reshape(3, -1)
    own = np.linalg.solve(got.affine, wanted.affine) @ np.vstack([indices, np.ones(indices.shape[1])])
    whole = np.round(own[:3]).astype(int)
    if got.data.shape != wanted.data.shape or np.abs(own[:3] - whole).max() > 0.01 or whole.min() < 0:
        return False
    return np.array_equal(got.data[tuple(whole)], wanted.data.ravel())
