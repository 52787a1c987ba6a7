"""Test–retest figures as in Tyler et al., NMR in Biomedicine 2023.

CoR = 1.96 · SD(second scan − first scan) over subjects; CoV = SD / mean over all scans. SDs divide by n − 1.
"""

import math
from collections.abc import Sequence

import numpy as np


def _sd(values: Sequence[float]) -> float:
    return float(np.std(values, ddof=1)) if len(values) > 1 else math.nan


def repeatability(subjects: Sequence[Sequence[float]]) -> dict[str, float]:
    """Each subject's values in the order of its scans, NaN where one is unusable. The first two pair up."""
    values = [value for own in subjects for value in own if math.isfinite(value)]
    differences = [own[1] - own[0] for own in subjects if len(own) > 1 and math.isfinite(own[1] - own[0])]
    mean = float(np.mean(values)) if values else math.nan
    return {
        "scans": len(values),
        "pairs": len(differences),
        "excluded": sum(map(len, subjects)) - len(values),
        "mean": mean,
        "sd": _sd(values),
        "cor": 1.96 * _sd(differences),
        "cov": _sd(values) / mean if mean else math.nan,
    }
