"""The command that makes a mask: segment."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mrsinode.cli import options as o
from mrsinode.cli.terminal import say, show_warnings


def segment(
    image: Annotated[
        Path,
        Argument(metavar="IMAGE", help="A T1-weighted head: NIfTI or a DICOM series.", show_default=False),
    ],
    output: Annotated[
        Path, Option("--output", "-o", metavar="MASK.nii.gz", help="The mask. Its names go into MASK.json.")
    ],
    tissues: Annotated[
        bool, Option("--tissues", help="Divide the brain into grey matter, white matter and CSF.")
    ] = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Make a mask of brain and scalp from a T1-weighted image."""
    import numpy as np

    from mrsinode.offline import segmenting

    mask = segmenting.segment(image, output, tissues=tissues, overwrite=overwrite)
    show_warnings(mask.notes)
    voxel_ml = abs(np.linalg.det(mask.affine)) / 1000
    for label, name in mask.label_names.items():
        say(f"{label} {name}: {np.count_nonzero(mask.data == label) * voxel_ml:.0f} ml")
    say(f"Wrote {output}")
    say(f"Wrote {segmenting.sidecar_of(output)}")
