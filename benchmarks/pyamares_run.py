"""Runs in pyAMARES's own interpreter: a JSON job on stdin, amplitudes and seconds as the last line out."""

import json
import sys
from importlib import import_module
from time import perf_counter

import numpy as np


def main() -> None:
    peer, job = import_module("pyAMARES"), json.load(sys.stdin)
    data = peer.initialize_FID(
        np.loadtxt(job["fid"]) @ [1, 1j], job["table"], MHz=job["mhz"], sw=job["hz"], deadtime=job["dead_s"]
    )
    for name, expression in job["links"].items():
        data.initialParams[name].set(expr=expression)
    times = []
    for _ in range(2):
        started = perf_counter()
        found = peer.fitAMARES(data, data.initialParams, method="leastsq", ifplot=False).fittedParams
        times.append(perf_counter() - started)
    lines = {name[3:]: value.value for name, value in found.items() if name.startswith("ak_")}
    print("\n" + json.dumps([lines, min(times)]))


if __name__ == "__main__":
    main()
