"""mrsinode: from scanner raw data to MR spectra. Research software, not a medical device.

The names here are the public API. Each is imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recon_core import VERSION as __version__
from recon_core.errors import InputError

if TYPE_CHECKING:
    from gadgets.chain.gadget import Gadget, GadgetSettings
    from mrsinode.batch.study import recon_study
    from mrsinode.offline.checking import check
    from mrsinode.offline.fitting import fit
    from mrsinode.offline.reconstruction import recon
    from mrsinode.offline.scan_files import convert, info
    from mrsinode.offline.simulation import simulate
    from mrsinode.planning.search import fslam
    from mrsinode.replaying.client import replay
    from mrsinode.results.result import Result
    from mrsinode.sequencing.sequence import sequence
    from recon_core.model.kspace import Scan
    from recon_core.model.readout import Readout
    from recon_core.model.spectra import Spectra

_HOMES = {
    "Gadget": "gadgets.chain.gadget",
    "GadgetSettings": "gadgets.chain.gadget",
    "Readout": "recon_core.model.readout",
    "Result": "mrsinode.results.result",
    "Scan": "recon_core.model.kspace",
    "Spectra": "recon_core.model.spectra",
    "check": "mrsinode.offline.checking",
    "convert": "mrsinode.offline.scan_files",
    "fit": "mrsinode.offline.fitting",
    "fslam": "mrsinode.planning.search",
    "info": "mrsinode.offline.scan_files",
    "recon": "mrsinode.offline.reconstruction",
    "recon_study": "mrsinode.batch.study",
    "replay": "mrsinode.replaying.client",
    "sequence": "mrsinode.sequencing.sequence",
    "simulate": "mrsinode.offline.simulation",
}
__all__ = [
    "Gadget", "GadgetSettings", "InputError", "Readout", "Result", "Scan", "Spectra", "__version__",
    "check", "convert", "fit", "fslam", "info", "recon", "recon_study", "replay", "sequence", "simulate",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mrsinode' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
