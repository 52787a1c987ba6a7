"""mrsinode: from scanner raw data to MR spectra. Research software, not a medical device.

The names here are the public API. Each is imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recon_core import VERSION as __version__
from recon_core.errors import InputError

if TYPE_CHECKING:
    from gadgets.base import Gadget, GadgetSettings
    from mrsinode.batch.study import recon_study
    from mrsinode.checking import check
    from mrsinode.fitting import fit
    from mrsinode.planning import fslam
    from mrsinode.reconstruction import recon
    from mrsinode.replaying import replay
    from mrsinode.result import Result
    from mrsinode.scan_files import convert, info
    from mrsinode.simulation import simulate

_HOMES = {
    "Gadget": "gadgets.base",
    "GadgetSettings": "gadgets.base",
    "Result": "mrsinode.result",
    "check": "mrsinode.checking",
    "convert": "mrsinode.scan_files",
    "fit": "mrsinode.fitting",
    "fslam": "mrsinode.planning",
    "info": "mrsinode.scan_files",
    "recon": "mrsinode.reconstruction",
    "recon_study": "mrsinode.batch.study",
    "replay": "mrsinode.replaying",
    "simulate": "mrsinode.simulation",
}
__all__ = [
    "Gadget",
    "GadgetSettings",
    "InputError",
    "Result",
    "__version__",
    "check",
    "convert",
    "fit",
    "fslam",
    "info",
    "recon",
    "recon_study",
    "replay",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mrsinode' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
