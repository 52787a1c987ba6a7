"""Philips scans are sets of files that share a stem. Any of them names the set, in any letter case."""

from pathlib import Path

from recon_core.errors import InputError


def beside(path: Path, name: str) -> Path | None:
    """The file of that name in the folder of `path`: the exact stem if it is there, else any case."""
    found = sorted(p for p in path.parent.iterdir() if p.name.lower() == name.lower() and p.is_file())
    found = [p for p in found if p.name == name] or [p for p in found if p.stem == Path(name).stem] or found
    if len(found) > 1:
        raise InputError(f"{found[0].name} and {found[1].name} differ only in letter case. Move one away.")
    return found[0] if found else None


def companion(path: Path, suffix: str) -> Path | None:
    """The set's file with this suffix, such as `.sin`."""
    return path if path.suffix.lower() == suffix.lower() else beside(path, path.stem + suffix)


def required(path: Path, suffix: str) -> Path:
    if found := companion(path, suffix):
        return found
    raise InputError(f"Its companion {path.stem}{suffix} is missing. Copy it into the same folder.")


def companion_spar(path: Path) -> Path | None:
    """The SPAR that describes a raw set."""
    for ending in ("", "_raw_act", "_act"):
        if found := beside(path, f"{path.stem}{ending}.SPAR"):
            return found
    return None
