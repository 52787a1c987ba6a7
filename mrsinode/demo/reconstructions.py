"""The demo's three reconstructions, each of which `mrsinode recon` can repeat."""

from dataclasses import dataclass, field
from pathlib import Path

import mrsinode
from mrsinode.report.words import METHODS
from mrsinode.results.result import Result
from recon_core.model.geometry import Shape

PRESET = "brain-lcm"
FIT = {
    "fit.tissue_only": "true",
    # The phantom's signal does not relax before its readout, so concentrations must not be corrected for it.
    "fit.t1_s": "metabolites=0.001,water=0.001",
    "fit.t2_s": "metabolites=100,water=100",
}
SLIM_ENCODES = (12, 12)
FILES = {"mask": "mask.nii.gz", "anatomy": "anatomy.nii.gz"}


@dataclass(frozen=True)
class Reconstruction:
    method: str  # also the name of its folder
    encodes: tuple[int, int]
    settings: dict[str, str] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return METHODS[self.method]

    @property
    def central(self) -> str:
        return "{}x{}".format(*self.encodes)

    def run(self, folder: Path) -> Result:
        """`folder` holds the scan."""
        files = {role: folder / name for role, name in FILES.items()}
        settings = FIT | self.settings
        return mrsinode.recon(
            folder / "scan.h5",
            method=self.method,
            central=self.central,
            fit=PRESET,
            settings=settings,
            **files,
        )

    def command(self) -> str:
        flags = [f"--method {self.method} --central {self.central} --fit {PRESET}"]
        flags += [f"--{role} {name}" for role, name in FILES.items()]
        flags += [f"--set {key}={value}" for key, value in (FIT | self.settings).items()]
        return f"mrsinode recon scan.h5 -o my-{self.method} {' '.join(flags)}"


def reconstructions(matrix: Shape) -> list[Reconstruction]:
    """SLIM suits a lesion, and CSI gives maps. SLAM* from a sixth of the encodes is there to compare with."""
    read, phase, _ = matrix
    return [
        Reconstruction("slim", SLIM_ENCODES),
        Reconstruction("csi", (read, phase), {"lipid.enabled": "true"}),
        Reconstruction("slam-star", (read // 3, phase // 2)),
    ]
