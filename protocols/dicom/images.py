"""Maps, masks and previews as ordinary images, for viewers that cannot open spectroscopy objects."""

from collections.abc import Iterator

import numpy as np
from pydicom import Dataset
from pydicom.uid import MRImageStorage, SecondaryCaptureImageStorage

from protocols.dicom.common import Study, decimal, decimals, directions, put
from recon_core.model.geometry import Grid, transform

TOP_LEVEL = 4095  # to which a map is scaled, unless its values are integers that fit 16 bits


def map_objects(study: Study, title: str, values: np.ndarray, grid: Grid) -> Iterator[Dataset]:
    """One MR image a slice. The value is stored × RescaleSlope + RescaleIntercept; NaN becomes 0."""
    finite = np.nan_to_num(values.astype(float), nan=0.0, posinf=0.0, neginf=0.0)
    low = min(float(finite.min()), 0.0)
    span = float(finite.max()) - low
    slope = 1.0 if span == 0 or (values.dtype.kind in "biu" and span < 65536) else span / TOP_LEVEL
    stored = np.round((finite - low) / slope).astype("<u2")
    for z in range(grid.shape[2]):
        dataset = study.start(MRImageStorage, title, z + 1)
        study.place(dataset)
        put(
            dataset,
            ImageType=["DERIVED", "SECONDARY", "OTHER"],
            Laterality="",
            ScanningSequence="RM",
            SequenceVariant="NONE",
            ScanOptions="",
            MRAcquisitionType="",
            RepetitionTime="",
            EchoTime="",
            EchoTrainLength="",
            PixelSpacing=decimals(grid.spacing_mm[1::-1]),
            SliceThickness=decimal(grid.thickness_mm or grid.spacing_mm[2]),
            ImageOrientationPatient=decimals(directions(grid)[:2].ravel()),
            ImagePositionPatient=decimals(transform(grid.affine, np.array([0, 0, z]))),
            RescaleSlope=decimal(slope),
            RescaleIntercept=decimal(low),
            RescaleType="US",
        )
        pixels = np.ascontiguousarray(stored[:, :, z].T)
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16, generate_instance_uid=False)
        study.comment(dataset, f"{title}.")
        yield dataset


def picture_object(study: Study, title: str, rgb: np.ndarray) -> Dataset:
    """A secondary capture of a picture (rows, columns, 3)."""
    dataset = study.start(SecondaryCaptureImageStorage, title, 1)
    put(dataset, ImageType=["DERIVED", "SECONDARY"], ConversionType="WSD")
    put(dataset, Laterality="", PatientOrientation="")
    dataset.set_pixel_data(np.ascontiguousarray(rgb), "RGB", 8, generate_instance_uid=False)
    study.comment(dataset, f"{title}.")
    return dataset
