"""A study as a folder of scans."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mrsinode.batch.entries import FILES, RESERVED, STATE, UNSAFE, Entry, folded, merged
from mrsinode.inputs import as_paths
from mrsinode.results.staging import SUMMARY
from readers.philips.sets import companion, companion_spar
from readers.unsupported import BRUKER_PARAMETERS, other_format

SETS = ((".data", ".list"), (".raw", ".lab", ".sin"), (".sdat", ".spar"))
SINGLES = (".dat", ".h5", ".hdf5", ".mrd", ".rda")
# The standard's class, Siemens' and Philips'.
SPECTROSCOPY_CLASSES = ("1.2.840.10008.5.1.4.1.1.4.2", "1.3.12.2.1107.5.9.1", "1.3.46.670589.11.0.0.12.1")


def _is_scan(path: Path) -> bool:
    """By name where that suffices, so that a damaged scan fails instead of going unseen."""
    suffix = path.suffix.lower()
    if path.name.lower().endswith((".nii", ".nii.gz")):
        import nibabel

        try:
            return nibabel.load(path).header.get_intent()[2].startswith("mrs")
        except Exception:  # nibabel has many kinds
            return True
    if suffix in SINGLES or any(suffix in group for group in SETS):
        return True
    if _is_foreign(path):
        return True
    import pydicom

    try:
        kind = pydicom.dcmread(path, specific_tags=["SOPClassUID"], stop_before_pixels=True).SOPClassUID
    except Exception:  # and so has pydicom
        return suffix in (".dcm", ".ima")
    return kind in SPECTROSCOPY_CLASSES


def _is_foreign(path: Path) -> bool:
    """A GE or Bruker scan, whose row then fails with the way to convert it."""
    if path.name in BRUKER_PARAMETERS:
        return False
    try:
        with path.open("rb") as file:
            start = file.read(1100)
    except OSError:
        return False
    return not start.startswith(b"##TITLE=") and bool(other_format(path, start))


def _follows(path: Path, files: list[Path]) -> bool:
    """Whether another file of its Philips set stands for it."""
    suffix = path.suffix.lower()
    group = next((group for group in SETS if suffix in group), (suffix,))
    if any(companion(path, leader) for leader in group[: group.index(suffix)]):
        return True
    raws = (file for file in files if file.suffix.lower() in (".data", ".raw"))
    return suffix == ".spar" and any(companion_spar(raw) == path for raw in raws)


def _scans(study: Path, output: Path, taken: set[Path]) -> Iterator[Path]:
    for root, folders, names in os.walk(study):
        here = Path(root)
        ours = STATE in names or SUMMARY in names or here.resolve() == output.resolve()
        if here != study and (ours or here.resolve() in taken):
            folders.clear()
            continue
        if SUMMARY in names:  # results beside the scans
            names = [name for name in names if name not in ("spectra.nii", "water.nii")]
            folders[:] = [name for name in folders if name not in ("dicom", "dicom-water")]
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files = [here / name for name in sorted(names) if not name.startswith(".")]
        files = [file for file in files if file.is_file()]
        used = {file.with_suffix("") for file in files if file.resolve() in taken}
        for file in files:
            in_set = any(file.suffix.lower() in group for group in SETS)
            if file.resolve() in taken or (in_set and file.with_suffix("") in used):
                continue
            if _is_scan(file) and not _follows(file, files):
                yield file


def read_folder(study: Path, output: Path, defaults: Mapping[str, Any]) -> list[Entry]:
    """An id is the file's path without its suffix, or a number when anonymizing."""
    taken = {path.resolve() for key in FILES for path in as_paths(defaults.get(key))}
    entries, seen = [], set[str]()
    for count, scan in enumerate(_scans(study, output, taken), start=1):
        parts = scan.relative_to(study).with_name(scan.name.removesuffix(".gz")).with_suffix("").parts
        stem = UNSAFE.sub("_", "_".join(parts)).encode()[-180:].decode(errors="ignore")
        name = stem = f"scan-{count:03d}" if defaults.get("anonymize") else stem
        repeat = 1
        while folded(name) in seen or RESERVED.fullmatch(name):
            repeat += 1
            name = f"{stem.replace('.', '_')}-{repeat}"
        seen.add(folded(name))
        entries.append(Entry(name, merged(defaults, {"scan": str(scan.absolute())})))
    return entries
