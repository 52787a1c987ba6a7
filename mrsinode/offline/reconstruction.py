"""Reconstructing a file. The numerics load only once its checksum is under way on another core."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mrsinode.options import RECON, File, takes
from mrsinode.results.checksums import Checksums

if TYPE_CHECKING:
    from gadgets.chain.run import Progress
    from mrsinode.results.result import Result


@takes(RECON)
def recon(scan: File, *, progress: "Progress | None" = None, **options: Any) -> "Result":
    """Reconstruct a scan, as `mrsinode recon` does. Nothing is written until `Result.save`.

    Parameters
    ----------
    scan
        A raw file, an export, or a folder of exports.
    progress
        Called with (what, done, total) as the work goes on.
    """
    path = Path(scan)
    with Checksums() as checksums:
        if os.path.isfile(path):
            checksums.start(path)
        from mrsinode.offline.feeding import reconstruct

        return reconstruct(path, options, checksums, progress)
