"""Real scanner files and external tools. A test that lacks one is skipped, except in CI, where it fails."""

import os
import shutil
import sys
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def real(relative_path) -> Path:
    """A file under ../shared/data, beside the checkout."""
    path = DATA / relative_path
    if not path.exists():
        _absent(f"The real file {relative_path} is not in {DATA}.")
    return path


def tool(name) -> str:
    """An executable from this Python's environment or from PATH."""
    found = shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)
    if not found:
        _absent(f"The program {name} is not installed.")
    return found


def _absent(reason):
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)
