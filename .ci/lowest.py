"""Usage: lowest.py [EXTRA ...]. Prints the lowest versions that pyproject.toml allows, as pins for pip."""

import re
import sys
import tomllib
from pathlib import Path


def pin(requirement: str) -> str:
    found = re.fullmatch(r"([\w.\[\],-]+?)\s*>=\s*([\w.]+)\s*(?:,[^;]*)?(;.*)?", requirement)
    if not found:
        raise SystemExit(f"pyproject.toml: {requirement!r} has no lowest version. Write NAME>=VERSION.")
    return f"{found[1]}=={found[2]}{found[3] or ''}"


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [each for name in sys.argv[1:] for each in project["optional-dependencies"][name]]
    print(*map(pin, project["dependencies"] + extras), sep="\n")
