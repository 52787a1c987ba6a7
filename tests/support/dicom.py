"""DICOM validation with dciodvfy, from Debian's dicom3tools."""

import subprocess

from tests.support.data import tool


def assert_valid(path):
    """Fail if dciodvfy finds an error in the file or does not recognise its kind. Warnings pass."""
    result = subprocess.run([tool("dciodvfy"), str(path)], capture_output=True, timeout=60)
    lines = (result.stdout + result.stderr).decode(errors="replace").splitlines()
    errors = [line for line in lines if line.startswith(("Error", "Abort")) or " - Error - " in line]
    assert not errors, f"{path}:\n" + "\n".join(errors)
    assert result.returncode == 0, f"{path}:\n" + "\n".join(lines)
