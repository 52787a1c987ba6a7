"""Writing a simulated scan with everything needed to reconstruct and judge it."""

from inspect import signature
from pathlib import Path

import numpy as np

from mrsinode.options import File
from mrsinode.results.staging import require_free, staged_folder
from mrsinode.results.summary import write_json
from protocols.mrd.files import write_hdf5
from protocols.nifti import write_volume
from readers.encode_table import read_encode_table
from recon_core.errors import InputError
from recon_core.phantoms.presets import PRESETS
from recon_core.phantoms.simulation import Simulation

MAX_READOUTS = 4096  # of a table that is played


def simulate(
    preset: str, folder: File, *, seed: int = 0, overwrite: bool = False, encodes: File | None = None
) -> dict[str, Path]:
    """Write a simulated scan as MRD, with its mask, maps and truth.

    Parameters
    ----------
    preset
        The protocol and phantom, such as `demo` or `cardiac`.
    folder
        Where the files go.
    seed
        Chooses the phantom's details and the noise.
    overwrite
        Replace an earlier simulation.
    encodes
        An encode table to play in place of the preset's own encodes.

    Returns
    -------
    dict
        The files by role: `scan`, `mask`, `truth`, and those of `sens`, `b0` and `anatomy` that it has.
    """
    folder, name = Path(folder), preset.strip().lower().replace("_", "-")
    if name not in PRESETS:
        raise InputError(f"There is no preset {preset[:40]!r}. Choose from {', '.join(PRESETS)}.")
    require_free(folder, overwrite, ("scan.h5",))
    simulation = PRESETS[name](seed=seed) if encodes is None else _played(name, seed, Path(encodes))
    with staged_folder(folder, overwrite) as stage:
        names = write_simulation(simulation, stage)
    return {role: folder / file for role, file in names.items()}


def _played(name: str, seed: int, path: Path) -> Simulation:
    able = [own for own, preset in PRESETS.items() if "k" in signature(preset).parameters]
    if name not in able:
        raise InputError(f"The preset {name} cannot play an encode table. Choose from {', '.join(able)}.")
    table = read_encode_table(path)
    if table.repeats.sum() > MAX_READOUTS:
        raise InputError(f"{path}: The table has over {MAX_READOUTS} readouts. Simulate fewer.")
    scan = PRESETS[name](seed=seed, k=np.repeat(table.k, table.repeats.astype(int), axis=0))
    planned, own = table.grid or scan.grid, scan.grid
    if not (
        table.nucleus in (None, scan.header.nucleus)
        and table.matrix in (None, own.shape)
        and np.allclose(planned.fov_mm, own.fov_mm, rtol=0.005)
    ):
        raise InputError(
            f"{path}: The table is for another nucleus, matrix or field of view than the preset {name}. "
            "Plan with --like a scan of that preset."
        )
    return scan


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
