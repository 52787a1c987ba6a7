"""The only files that the console hands out: fixed names, in folders that the node itself has named."""

from collections.abc import Collection
from pathlib import Path

from starlette.responses import FileResponse

from mrsinode.inline.upkeep.layout import SESSION

RESULT_FILES = ("report.html", "summary.json", "spectra.nii", "results.csv")
# A report's script runs in an origin of its own, from which it can reach nothing.
REPORT_POLICY = (
    "sandbox allow-scripts; default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    "img-src data:; frame-ancestors 'none'"
)


def served_file(root: Path, folder: str, name: str, offered: Collection[str]) -> Path | None:
    """None unless it is a plain file that no link leads out of `root`."""
    if not (SESSION.fullmatch(folder) and name in offered):
        return None
    path = root / folder / name
    return path if path.is_file() and path.resolve() == root.resolve() / folder / name else None


def file_response(path: Path) -> FileResponse:
    """A report is shown, and anything else downloaded."""
    if path.suffix == ".html":
        return FileResponse(path, media_type="text/html", headers={"Content-Security-Policy": REPORT_POLICY})
    return FileResponse(path, media_type="application/octet-stream", filename=path.name)
