"""The MRS-BIDS sidecar of a NIfTI-MRS file (BIDS 1.10). It names no patient."""

from typing import Any

import numpy as np

from protocols.nifti.extension import extension
from recon_core import VERSION
from recon_core.model.header import Header
from recon_core.model.spectra import Spectra

SAME_KEYS = (
    "ResonantNucleus", "SpectrometerFrequency", "SpectralWidth", "EchoTime", "RepetitionTime", "Manufacturer",
    "ManufacturersModelName", "DeviceSerialNumber", "SoftwareVersions", "InstitutionName", "SequenceName",
)  # fmt: skip
RENAMED = {
    "RxCoil": "ReceiveCoilName",
    "ExcitationFlipAngle": "FlipAngle",
    "SpecFreqChemShift": "ChemicalShiftReference",
}
MAY_BE_LISTS = ("EchoTime", "ExcitationFlipAngle", "EditCondition")
POSITIVE = ("EchoTime", "RepetitionTime", "FlipAngle")


def sidecar(spectra: Spectra, header: Header) -> dict[str, Any]:
    """A value that the scan does not state is left out, even where BIDS requires it."""
    meta = extension(spectra, header)
    for key, values in (entry for dimension in spectra.dimensions for entry in dimension.loop.steps.items()):
        if len(set(values)) > 1:
            meta[key] = values if key in MAY_BE_LISTS else None
    fields: dict[str, Any] = {
        RENAMED.get(key, key): meta.get(key) for key in (*SAME_KEYS, *RENAMED, "EditCondition")
    }
    fields |= {key: None for key in POSITIVE if fields[key] is not None and np.min(fields[key]) <= 0}
    fields |= {
        "MagneticFieldStrength": header.field_t or None,
        "NumberOfSpectralPoints": spectra.points,
        "BodyPart": header.exam.body_part.upper() or None,
        "ConversionSoftware": "mrsinode",
        "ConversionSoftwareVersion": VERSION,
    }
    return {key: value for key, value in (fields | _geometry(spectra, header)).items() if value is not None}


def _geometry(spectra: Spectra, header: Header) -> dict[str, Any]:
    """Compartments are no voxels, so they have only the kind of scan."""
    grid, sized = spectra.grid, min(header.fov_mm) > 0
    if spectra.compartments:
        return {"ScanningSequence": "MRSI"}
    voxel_mm = [*grid.spacing_mm[:2], grid.thickness_mm or grid.spacing_mm[2]] if sized else None
    if grid.size == 1:
        return {"ScanningSequence": "SVS" if sized else None, "AcquisitionVoxelSize": voxel_mm}
    acquired = np.array([*header.matrix[:2], header.matrix[2] * header.slices])
    return {
        "ScanningSequence": "MRSI",
        "MRAcquisitionType": f"{max(np.count_nonzero(np.array(header.matrix) > 1), 1)}D",
        "MatrixSize": grid.shape,
        "AcquisitionVoxelSize": voxel_mm and voxel_mm * np.maximum(grid.shape / acquired, 1),
    }
