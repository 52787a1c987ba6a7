"""Maps, masks and previews as ordinary images, for viewers that cannot open spectroscopy objects."""

import re
from collections.abc import Iterator

import numpy as np
from pydicom import Dataset
from pydicom.uid import MRImageStorage, SecondaryCaptureImageStorage

from protocols.dicom.common import Study, decimal, decimals, directions, item, put, text
from recon_core.model.geometry import Grid, transform

TOP_LEVEL = 4095  # to which a map is scaled, unless its values are integers that fit 16 bits
WINDOW_PERCENTILE = 99  # so that a few wild voxels do not darken the rest
# The UCUM code and its meaning, by `Picture.unit`.
UNITS = {
    "": ("1", "no units"),
    "a.u.": ("[arb'U]", "arbitrary unit"),
    "ratio": ("{ratio}", "ratio"),
    "mM": ("mmol/l", "millimole per liter"),
    "Hz": ("Hz", "hertz"),
    "ppm": ("[ppm]", "parts per million"),
    "ms": ("ms", "millisecond"),
    "%": ("%", "percent"),
}


def _window(finite: np.ndarray, exact: bool, signed: bool) -> dict[str, str]:
    """One window for all slices, in rescaled units. It includes zero, and every label of an `exact` map."""

    def reach(sizes: np.ndarray) -> float:
        percentile = 100 if exact else WINDOW_PERCENTILE
        return float(np.percentile(sizes, percentile, method="higher")) if sizes.size else 0.0

    below, above = reach(-finite[finite < 0]), reach(finite[finite > 0])
    if signed:
        below = above = max(below, above)
    centre, width = (above - below) / 2, above + below
    if 0 < width < 1:  # which the default function does not allow
        return {
            "WindowCenter": decimal(centre),
            "WindowWidth": decimal(width),
            "VOILUTFunction": "LINEAR_EXACT",
        }
    if not width:
        centre, width = 0.5, 1.0
    # The default function is black up to centre − width / 2, and white from centre + width / 2 − 1.
    return {"WindowCenter": decimal(centre + 0.5), "WindowWidth": decimal(width + 1)}


def _real_world(title: str, unit: str, slope: float, intercept: float, top: int) -> Dataset:
    """The mapping of stored values. A unit that is not listed becomes a UCUM annotation."""
    code, meaning = UNITS.get(unit) or ("{" + re.sub(r"[^!-\[\]-z|~]", "_", unit)[:14] + "}", text(unit))
    mapping = item(
        LUTExplanation=text(title) or "Map",
        LUTLabel=text(title, 16) or "Map",
        MeasurementUnitsCodeSequence=item(CodeValue=code, CodingSchemeDesignator="UCUM", CodeMeaning=meaning),
        RealWorldValueSlope=slope,
        RealWorldValueIntercept=intercept,
    )
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", top)
    return mapping


def map_objects(
    study: Study, title: str, values: np.ndarray, grid: Grid, unit: str = "", signed: bool = False
) -> Iterator[Dataset]:
    """One MR image a slice. The value is stored × RescaleSlope + RescaleIntercept; NaN becomes 0."""
    finite = np.nan_to_num(values.astype(float), nan=0.0, posinf=0.0, neginf=0.0)
    low = min(float(finite.min()), 0.0)
    span = float(finite.max()) - low
    exact = values.dtype.kind in "biu" and span < 65536
    slope = 1.0 if span == 0 or exact else span / TOP_LEVEL
    stored = np.round((finite - low) / slope).astype("<u2")
    window, top = _window(finite, exact, signed), int(stored.max())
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
            RealWorldValueMappingSequence=_real_world(title, unit.strip(), slope, low, top),
            **window,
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
