"""Writing a simulated scan with everything needed to reconstruct and judge it."""

from pathlib import Path

import numpy as np

from mrsinode.options import File
from mrsinode.results.staging import require_free, staged_folder
from mrsinode.results.summary import write_json
from protocols.mrd.files import write_hdf5
from protocols.nifti import write_volume
from recon_core.errors import InputError
from recon_core.phantoms.presets import PRESETS
from recon_core.phantoms.simulation import Simulation


def simulate(preset: str, folder: File, *, seed: int = 0, overwrite: bool = False) -> dict[str, Path]:
    """Simulate a preset into a folder. Returns the files by role: scan, mask, sens, b0, anatomy and truth."""
    folder, name = Path(folder), preset.strip().lower().replace("_", "-")
    if name not in PRESETS:
        raise InputError(f"There is no preset {preset[:40]!r}. Choose from {', '.join(PRESETS)}.")
    require_free(folder, overwrite, ("scan.h5",))
    with staged_folder(folder, overwrite) as stage:
        names = write_simulation(PRESETS[name](seed=seed), stage)
    return {role: folder / file for role, file in names.items()}


def write_simulation(simulation: Simulation, folder: Path) -> dict[str, str]:
    names = {"scan": "scan.h5"}
    write_hdf5(folder / "scan.h5", simulation.header, simulation.readouts())
    for role in ("mask", "sens", "b0", "anatomy"):
        if (volume := getattr(simulation, role)) is not None:
            names[role] = f"{role}.nii.gz"
            write_volume(folder / names[role], volume.data, volume.affine)
    write_json(folder / "mask.json", {"labels": simulation.mask.label_names})
    maps = simulation.true_maps()
    write_volume(
        folder / "truth.nii.gz", np.stack(list(maps.values()), axis=-1, dtype="f4"), simulation.grid.affine
    )
    write_json(folder / "truth.json", {"volumes": list(maps), "quantity": "mean concentration in each voxel"})
    return names | {"truth": "truth.nii.gz"}
