"""The real 7 T brain FID, fitted by us and by pyAMARES with the same prior knowledge.

`PYAMARES_PYTHON` names an interpreter that has pyAMARES and pandas below 3.
"""

import csv
import json
import os
import subprocess
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from readers.prior import parse_prior
from recon_core.fitting.amares import Fits, fit
from recon_core.fitting.prior import Prior

FID = Path(__file__).resolve().parents[2] / "shared" / "data" / "spectra" / "brain-31p-7t.txt"
MHZ, HZ, DEAD_S = 120.0, 10_000.0, 300e-6
ROWS = ("amplitude", "chemicalshift", "linewidth", "phase", "g")


def available() -> bool:
    return "PYAMARES_PYTHON" in os.environ and FID.exists()


def prior() -> Prior:
    """`brain-31p` without its soft links, which pyAMARES lacks."""
    whole = parse_prior((files("gadgets.quantify") / "priors" / "brain-31p.toml").read_text("utf-8"), 7)
    peaks = (
        replace(p, width_with=None, width_sd_hz=None, extra_width_hz=0) if p.width_hz else p
        for p in whole.peaks
    )
    return replace(whole, peaks=tuple(peaks))


def ours() -> Fits:
    return fit(np.loadtxt(FID) @ np.array([1, 1j]), 1 / HZ, MHZ * 1e6, 0, prior(), dead_time_s=DEAD_S)


def theirs() -> tuple[dict[str, float], float]:
    """Amplitudes summed over multiplets, and the seconds that the fit took."""
    peaks, columns, links = prior().peaks, [], {}
    for peak in peaks:
        hz, shares = peak.lines(MHZ)
        reach = peak.shift_range_ppm or 0.5
        for n in range(len(hz)):
            name, ppm = peak.name + (str(n + 1) if n else ""), peak.centre_ppm + hz[n] / MHZ
            bounds = [
                "(0,",
                f"({ppm - reach}, {ppm + reach})",
                str(peak.width_hz or (2, 250)),
                "(-180, 180)",
                "(0,1)",
            ]
            columns.append([name, "", shares[n], ppm, 20, 0, 0, "", *bounds])
            if peak is not peaks[0]:
                links[f"phi_{name}"] = f"phi_{peaks[0].name}"
            if n or peak.width_with:
                links[f"dk_{name}"] = f"dk_{peak.width_with or peak.name}"
            if n:
                links[f"ak_{name}"] = f"ak_{peak.name}*{shares[n] / shares[0]}"
                links[f"freq_{name}"] = f"freq_{peak.name}+{hz[n] - hz[0]}"
    with TemporaryDirectory() as folder:
        table = Path(folder) / "prior.csv"
        with table.open("w", newline="") as file:
            csv.writer(file).writerows(
                zip(["Index", "Initial Values", *ROWS, "Bounds", *ROWS], *columns, strict=True)
            )
        job = {"fid": str(FID), "table": str(table), "mhz": MHZ, "hz": HZ, "dead_s": DEAD_S, "links": links}
        command = [os.environ["PYAMARES_PYTHON"], "-I", str(Path(__file__).with_name("pyamares_run.py"))]
        output = subprocess.check_output(command, input=json.dumps(job), text=True, cwd=folder)
    lines, seconds = json.loads(output.splitlines()[-1])
    return {
        p.name: sum(size for name, size in lines.items() if name.rstrip("23") == p.name) for p in peaks
    }, seconds
