"""Writes what a release offers and stores, for `test_released.py`.

Run it in a checkout of that release, with `PYTHONPATH=.`, and name a new folder beside this file.
It leaves out the pictures and reports, for their size.
"""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from inspect import isfunction, signature
from pathlib import Path

import numpy as np
from typer.main import get_command

import mrsinode
from gadgets.chain.registry import BUILT_IN, find_gadget
from mrsinode.cli import app, main
from protocols.mrd.files import write_hdf5
from protocols.nifti import write_volume
from recon_core.model.geometry import Grid
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.phantom import oblique_axes, refine
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import simulate

CHAIN = 'version = 1\nmethod = "slam"\n\n[select]\ncentral = "4x4"\n\n[slam]\nthreshold = 0.05\n'
EXAM = {"patient_name": "Phantom", "patient_id": "PHANTOM-1", "frame_of_reference_uid": "2.25.1"}


def offered():
    functions = {name: own for name in mrsinode.__all__ if isfunction(own := getattr(mrsinode, name))}
    return {
        "names": mrsinode.__all__,
        "arguments": {name: list(signature(own).parameters) for name, own in functions.items()},
        "flags": {
            name: [
                flag for each in command.params for flag in each.opts + each.secondary_opts if flag[0] == "-"
            ]
            for name, command in get_command(app).commands.items()
        },
        "settings": {name: list(find_gadget(name).Settings.model_fields) for name in BUILT_IN},
    }


def node(checkout):
    """A node's folder after one scan with a mask. Its spool lies beside it, so as to be kept only once."""
    command = [sys.executable, "-m", "mrsinode", "serve", "-o", "node", "--port", "0", "--mask=mask.nii.gz"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as server:
        mrsinode.replay("scan.h5", server.stdout.readline().split()[-1], "replayed", method="slam")
        server.terminate()
    next(Path("node/spool").iterdir()).rename("spool.mrd")


def record(folder):
    checkout = Path.cwd()
    folder.mkdir()
    os.chdir(folder)
    Path("offered.json").write_text(json.dumps(offered()) + "\n")
    grid = Grid((6, 4, 1), np.array([168.0, 196, 15]), np.array([7.0, -11, 23]), oblique_axes(-14, 9, 21))
    phantom, water_k = brain_phantom(refine(grid, 3), seed=3), full_encodes(grid.shape)
    scan = simulate(phantom, grid.shape, points=64, dwell_s=1e-3, channels=2, noise_sd=0.5, water_k=water_k)
    header = replace(scan.header, exam=replace(scan.header.exam, **EXAM))
    write_hdf5(Path("scan.h5"), header, scan.readouts())
    write_volume(Path("mask.nii.gz"), np.minimum(scan.mask.data, 1).astype("i2"), scan.mask.affine)
    Path("chain.toml").write_text(CHAIN)
    Path("study.csv").write_text("id,scan,mask,config\na,scan.h5,mask.nii.gz,chain.toml\n")
    node(checkout)
    for line in (
        "recon scan.h5 -o csi",
        "batch study.csv -o study",
        "fslam --mask mask.nii.gz --like scan.h5 --encodes 3x2 --target 1 -o plan",
    ):
        assert main(line.split()) == 0
    for unwanted in ("replayed", "csi/dicom-water", *Path().glob("*/*/dicom*")):
        shutil.rmtree(unwanted)
    for unwanted in (*Path().rglob("*.html"), *Path("csi/dicom").glob("[mp]*.dcm")):
        unwanted.unlink()


if __name__ == "__main__":
    record(Path(sys.argv[1]).absolute())
