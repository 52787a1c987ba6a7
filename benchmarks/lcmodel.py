"""LCModel as a peer. `LCMODEL` names its executable."""

import os
import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from recon_core.model.spectra import Spectra

FREE_KEY = 210387309  # which its open release documents for everyone


def available() -> bool:
    return "LCMODEL" in os.environ


def _write_raw(path: Path, fid: np.ndarray) -> None:
    rows = "".join(f"{value.real:15.6E}{-value.imag:15.6E}\n" for value in fid)
    path.write_text(f" $NMID ID='', FMTDAT='(2E15.6)', VOLUME=1, TRAMP=1 $END\n{rows}")


def fit(spectra: Spectra, basis: Path) -> tuple[dict[str, float], float]:
    """The levels by LCModel's names, with its defaults; and the seconds taken."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        _write_raw(folder / "data.raw", spectra.fids[0, 0])
        control = {
            "key": FREE_KEY, "nunfil": spectra.points, "deltat": spectra.dwell_s,
            "hzpppm": spectra.frequency_hz * 1e-6, "filbas": f"'{basis.resolve()}'", "filraw": "'data.raw'",
            "filps": "'out.ps'", "ltable": 7, "filtab": "'out.txt'",
        }  # fmt: skip
        text = "".join(f" {key}={value}\n" for key, value in control.items())
        started = perf_counter()
        subprocess.run(
            [os.environ["LCMODEL"]], input=f" $LCMODL\n{text} $END\n", text=True, cwd=folder, check=True
        )
        seconds = perf_counter() - started
        rows = re.findall(
            r"^ *([\d.E+-]+) +\d+% +[\d.E+-]+[ +-](\S+) *$", (folder / "out.txt").read_text(), re.M
        )
    return {name: float(value) for value, name in rows}, seconds
