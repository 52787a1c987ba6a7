"""The commands that make their own scan: demo and simulate."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import mrsinode
from mrsinode.cli import options as o
from mrsinode.cli.terminal import say
from mrsinode.results.staging import require_free, staged_folder

DEMO_ENCODES = "6x8"


def demo(output: o.Folder = Path("mrsinode-demo"), overwrite: o.Overwrite = False) -> None:
    """Simulate a brain scan with a tumour, and reconstruct it as CSI and as SLAM*."""
    require_free(output, overwrite, ("scan.h5", "csi", "slam-star"))
    with staged_folder(output, overwrite) as stage:
        say("Simulating a brain scan with a tumour, noise readouts and a water reference")
        files = mrsinode.simulate("demo", stage)
        say("Reconstructing it as CSI")
        mrsinode.recon(files["scan"], anatomy=files["anatomy"]).save(stage / "csi")
        say(f"Reconstructing it as SLAM* from the central {DEMO_ENCODES} encodes, a sixth of them")
        slam = mrsinode.recon(
            files["scan"], mask=files["mask"], anatomy=files["anatomy"], central=DEMO_ENCODES
        )
        slam.save(stage / "slam-star")
    say(f"CSI report:   {(output / 'csi' / 'report.html').absolute()}")
    say(f"SLAM* report: {(output / 'slam-star' / 'report.html').absolute()}")


def simulate(
    preset: Annotated[
        str, Argument(metavar="PRESET", help="A protocol, such as demo. A wrong name lists them.")
    ],
    output: o.Folder,
    seed: Annotated[int, Option(min=0, help="Chooses the phantom's details and the noise.")] = 0,
    overwrite: o.Overwrite = False,
) -> None:
    """Write a simulated scan as MRD, with its mask, maps and truth."""
    for path in mrsinode.simulate(preset, output, seed=seed, overwrite=overwrite).values():
        say(f"Wrote {path}")
