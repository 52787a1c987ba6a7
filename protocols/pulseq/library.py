"""pypulseq, without the second that it takes to import what only its plots need."""

import sys
from functools import cache
from importlib import import_module
from typing import Any

from protocols.deferring import deferring

# pypulseq takes one function or class from each of these, and they import matplotlib and scipy.signal.
PLOTTING = (
    "pypulseq.Sequence.calc_grad_spectrum",
    "pypulseq.Sequence.calc_pns",
    "pypulseq.utils.paper_plot",
    "pypulseq.utils.seq_plot",
)


@cache
def pypulseq() -> Any:
    with deferring(() if "pypulseq" in sys.modules else PLOTTING):
        return import_module("pypulseq")
