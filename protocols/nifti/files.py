"""The arrays and geometry of NIfTI files."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from protocols.nifti.extension import extension
from recon_core.errors import InputError
from recon_core.model.geometry import LPS_TO_RAS
from recon_core.model.header import Header
from recon_core.model.spectra import Spectra

MRS_EXTENSION_CODE = 44
UNLOCALISED_MM = 10_000  # the standard's voxel size for an axis without localisation


def _placed(image: Any) -> Any:
    """The image with its affine as both qform and sform, in scanner millimetres."""
    image.set_qform(image.affine, code="scanner")
    image.set_sform(image.affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    return image


def write_volume(path: Path, data: np.ndarray, affine_lps: np.ndarray) -> None:
    import nibabel

    nibabel.save(_placed(nibabel.Nifti1Image(data, LPS_TO_RAS @ affine_lps)), path)


def write_spectra(path: Path, spectra: Spectra, header: Header, automatic: str = "") -> None:
    """Time-domain NIfTI-MRS: (read, phase, slice, t), or (1, 1, 1, t, compartments), then any other loops.

    The standard stores the complex conjugate of our signals.
    """
    import nibabel

    loops = [len(d.values) for d in spectra.dimensions]
    data = np.moveaxis(spectra.data, 0, -1)
    grid = spectra.grid
    if spectra.compartments:
        data, grid = data.swapaxes(0, 1)[None, None, None], grid.with_shape((1, 1, 1))
    data = np.conjugate(data.reshape(*data.shape[:-1], *loops), dtype=np.complex64, order="F")
    if data.ndim > 7:
        raise InputError("NIfTI-MRS holds at most three loops. Merge some with --set collect.average=NAME.")
    image = _placed(nibabel.Nifti2Image(data, LPS_TO_RAS @ grid.affine))
    if not header.geometry_known or min(header.fov_mm) <= 0:
        image = nibabel.Nifti2Image(data, None)  # the standard's form for data without a position
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][1:4] = np.where(np.array(header.fov_mm) > 0, grid.spacing_mm, UNLOCALISED_MM)
    image.header["pixdim"][4] = spectra.dwell_s
    image.header["intent_name"] = b"mrs_v0_11"
    content = json.dumps(extension(spectra, header, automatic), default=np.generic.item).encode()
    content += b" " * (-(len(content) + 8) % 16)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(MRS_EXTENSION_CODE, content))
    nibabel.save(image, path)
