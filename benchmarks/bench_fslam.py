"""Planning 4 × 4 × 4 encodes on an 8 × 16 × 8 grid, beside finite differences on the same cost."""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.optimize import minimize

import mrsinode
from benchmarks.harness import Row, best_of, process_cost
from recon_core.planning.cost import Cost
from recon_core.planning.search import Goal, optimise


def measure() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        files = mrsinode.simulate("cardiac", folder)
        command = [
            sys.executable,
            "-m",
            "mrsinode",
            "fslam",
            "--mask",
            files["mask"],
            "--like",
            files["scan"],
        ]
        command += ["--encodes", "4x4x4", "--target", "1", "--overwrite", "-o", Path(folder) / "plan"]
        whole = min(process_cost(command)[0] for _ in range(3))
        start = mrsinode.fslam(files["mask"], like=files["scan"], encodes="4x4x4", target=1).central
    yield Row("fslam, whole command", whole, 5.0, "the limit", 1)
    goal, bounds = Goal(starts=1), np.array([4.0, 8.0, 4.0])

    def value(x: np.ndarray) -> float:
        cost = Cost(start.problem, start.encodes.moved(x), start.repeats)
        return float(cost.leakage[0] / start.leakage[0] + goal.trade_off * cost.noise[0] / start.noise[0])

    box = [(-bound, bound) for bound in bounds.repeat(4)]
    yield Row(
        "fslam, one descent",
        best_of(lambda: optimise(start.problem, (4, 4, 4), 64, bounds, goal)),
        best_of(lambda: minimize(value, start.encodes.vector, method="L-BFGS-B", bounds=box, tol=1e-5)),
        "L-BFGS-B with finite differences",
    )
