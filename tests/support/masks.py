"""Masks in the formats that they come in."""

import numpy as np
import pydicom
from pydicom import Dataset

from recon_core.compartments.regions import resampled
from recon_core.model.geometry import transform

RT_STRUCTURE_SET = "1.2.840.10008.5.1.4.1.1.481.3"


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def write_rtstruct(path, structures, *, kinds=None, frame="1.2.3", preamble=True, **attributes):
    """`structures` has each name's contours, (points, 3) in LPS. One point is a POINT, and two are open."""
    dataset = item(SOPClassUID=RT_STRUCTURE_SET, SOPInstanceUID="1.2.3.4", Modality="RTSTRUCT", **attributes)
    dataset.ReferencedFrameOfReferenceSequence = [item(FrameOfReferenceUID=frame)]
    dataset.StructureSetROISequence, dataset.ROIContourSequence = [], []
    dataset.RTROIObservationsSequence = []
    for number, (name, contours) in enumerate(structures.items(), start=1):
        drawn = [
            item(
                ContourGeometricType={1: "POINT", 2: "OPEN_PLANAR"}.get(len(points), "CLOSED_PLANAR"),
                NumberOfContourPoints=len(points),
                ContourData=[f"{value:.2f}" for value in np.ravel(points)],
            )
            for points in contours
        ]
        kind = (kinds or {}).get(name, "ORGAN")
        dataset.StructureSetROISequence.append(item(ROINumber=number, ROIName=name))
        dataset.ROIContourSequence.insert(0, item(ReferencedROINumber=number, ContourSequence=drawn))
        dataset.RTROIObservationsSequence.append(item(ReferencedROINumber=number, RTROIInterpretedType=kind))
    pydicom.dcmwrite(path, dataset, implicit_vr=True, little_endian=True, enforce_file_format=preamble)
    return path


def rectangle(x, y, z):
    return np.array([(x[0], y[0], z), (x[1], y[0], z), (x[1], y[1], z), (x[0], y[1], z)], float)


def volume_mm3(mask, label):
    return np.count_nonzero(mask.data == label) * abs(np.linalg.det(mask.affine))


def centre_mm(mask, label):
    return transform(mask.affine, np.argwhere(mask.data == label).mean(axis=0))


def same_labels(mask, reference):
    """On the reference's grid, and with nothing outside it."""
    equal = np.array_equal(resampled(mask, reference.affine, reference.data.shape), reference.data)
    return equal and np.isclose(volume_mm3(mask, 1), volume_mm3(reference, 1), rtol=1e-3)
