"""Segmenting a head image into a mask file, with the sidecar that names its labels."""

import re
from dataclasses import replace
from pathlib import Path

from mrsinode.results.staging import require_free, staged_folder
from mrsinode.results.summary import write_json
from protocols.nifti import write_volume
from readers.scans import blaming
from readers.volumes import read_anatomy
from recon_core.errors import InputError
from recon_core.model.volume import Volume
from recon_core.segmentation.head import segment_head

NIFTI_ENDING = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)


def sidecar_of(image: Path) -> Path:
    return image.with_name(NIFTI_ENDING.sub("", image.name) + ".json")


def segment(image: Path, output: Path, *, tissues: bool = False, overwrite: bool = False) -> Volume:
    """Write the mask and its sidecar, both or neither. The notes of the result are the warnings."""
    if not NIFTI_ENDING.search(output.name):
        raise InputError(f"{output} is not the name of a NIfTI file. End it in .nii.gz or .nii.")
    sidecar = sidecar_of(output)
    if output.resolve() == image.resolve() or (
        NIFTI_ENDING.search(image.name) and sidecar.resolve() == sidecar_of(image).resolve()
    ):
        raise InputError(f"{output} would replace the image or its sidecar. Choose another name with -o.")
    require_free(output.parent, True)
    for path in (output, sidecar):
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Choose another name, or add --overwrite.")
    anatomy = read_anatomy(image)
    with blaming(image):
        mask = segment_head(anatomy, tissues=tissues)
    with staged_folder(output.parent, overwrite) as stage:
        write_volume(stage / output.name, mask.data, mask.affine)
        write_json(stage / sidecar.name, {"labels": mask.label_names, "automatic": list(mask.automatic)})
    return replace(mask, notes=(*anatomy.notes, *mask.notes))
