"""Both RAPID-SI solvers on the paper's 3D scan, against its acquisition time."""

from collections.abc import Iterator

from benchmarks.harness import Row, best_of
from benchmarks.validation.rapid import SETTINGS, study
from recon_core.rapid.pipeline import joint, published

ACQUISITION_S = 230.0


def measure() -> Iterator[Row]:
    case = study((16, 16, 4), b0_hz=8, channels=32, fine=1)
    scan = case.scan(8, 8.0)
    for name, work in (
        ("published", lambda: published(*scan, case.shape, **SETTINGS)),
        ("joint", lambda: joint(*scan, case.shape, case.b0_hz, **SETTINGS)),
    ):
        yield Row(
            f"RAPID-SI, {name}, 16 × 16 × 4, 32 channels", best_of(work, 1), ACQUISITION_S, "the scan", 20
        )
