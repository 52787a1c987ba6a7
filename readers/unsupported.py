"""Formats that mrsinode does not read, but can name, with the way to convert them."""

import re
from collections.abc import Collection
from pathlib import Path

from protocols.mrd import VERSION_2

GE_PFILE = "This is a GE P-file, which mrsinode does not read. Convert it to NIfTI-MRS with `spec2nii ge`."
GE_ARCHIVE = (
    "This is a GE ScanArchive, which mrsinode does not read. Convert it with ge_to_ismrmrd, "
    "or the scan's P-file with `spec2nii ge`."
)
BRUKER = (
    "These are Bruker data, which mrsinode does not read. Convert them to NIfTI-MRS with `spec2nii bruker`."
)
BRUKER_DATA = re.compile(r"fid(\.\w+|_proc\.\d+)?|ser|2dseq|rawdata\.job\d+")
BRUKER_PARAMETERS = ("acqp", "acqus", "method", "visu_pars")


def other_format(path: Path, start: bytes) -> str | None:
    """The refusal for a file or folder of such a format, given its first bytes."""
    if start.startswith(b"yardl") or re.match(rb'\s*\{\s*"yardl"', start):
        return VERSION_2
    if b"GE_MED_NMR" in start or re.fullmatch(r"(?i)p\d{5}.*\.7", path.name):
        return GE_PFILE
    folder = path if path.is_dir() else path.parent
    beside = any((folder / name).is_file() for name in BRUKER_PARAMETERS)
    if beside and (path.is_dir() or BRUKER_DATA.fullmatch(path.name) or path.name in BRUKER_PARAMETERS):
        return BRUKER
    described = start.startswith(b"##TITLE=") and re.search(rb"(?i)bruker|paravision|topspin", start)
    return BRUKER if described or path.suffix.lower() == ".pvdatasets" else None


def other_hdf5(path: Path, members: Collection[str]) -> str | None:
    """The same for HDF5 without a group of MRD version 1, given the names of its members two levels deep."""
    if "$yardl_schema" in members or "Mrd" in members:
        return VERSION_2
    return (
        GE_ARCHIVE if path.name.lower().startswith("scanarchive") or "DownloadData.xml" in members else None
    )
