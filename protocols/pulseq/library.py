"""pypulseq, without the second that it takes to import what only its plots need."""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

# pypulseq takes one function or class from each of these, and they import matplotlib and scipy.signal.
PLOTTING = (
    "pypulseq.Sequence.calc_grad_spectrum",
    "pypulseq.Sequence.calc_pns",
    "pypulseq.utils.paper_plot",
    "pypulseq.utils.seq_plot",
)


class _Deferred(ModuleType):
    """Stands in for a module during an import. What is taken from it imports the real one when called."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *values, **named: getattr(import_module(self.__name__), name)(*values, **named)


@cache
def pypulseq() -> Any:
    if "pypulseq" in sys.modules:
        return import_module("pypulseq")
    sys.modules.update({name: _Deferred(name) for name in PLOTTING})
    try:
        return import_module("pypulseq")
    finally:
        for name in PLOTTING:
            sys.modules.pop(name, None)
