"""DICOM validation with dciodvfy, from Debian's dicom3tools."""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import pydicom
from pydicom.valuerep import validate_value

from tests.support.data import tool

TEXT = ("SH", "LO", "LT", "PN")
MISCOUNTED = "Length invalid for this VR"
VERDICT = "Error - Dicom dataset contains invalid data values for Value Representations"


def read_text_as_characters(path):
    """The object, with pydicom's checks made on decoded text. While reading, it would count bytes."""
    with pydicom.config.disable_value_validation():
        dataset = pydicom.dcmread(path)
        elements = list(dataset.iterall())
    for element in elements:
        if element.VR in TEXT and element.VM == 1:
            validate_value(element.VR, str(element.value), pydicom.config.RAISE)
    return dataset


def _verify(path):
    result = subprocess.run([tool("dciodvfy"), str(path)], capture_output=True, timeout=60)
    lines = (result.stdout + result.stderr).decode(errors="replace").splitlines()
    errors = [line for line in lines if line.startswith(("Error", "Abort")) or " - Error - " in line]
    return errors, lines, result.returncode


def _one_byte_a_character(path, copy):
    """Write a copy in which dciodvfy measures what PS3.5 6.2 limits: characters, and a name's groups."""
    dataset = read_text_as_characters(path)
    for element in dataset.iterall():
        if element.VR in TEXT and element.VM == 1:
            value = str(element.value).encode("ascii", "replace").decode()
            element.value = max(value.split("="), key=len) if element.VR == "PN" else value
    dataset.save_as(copy)
    return copy


def assert_valid(path):
    """Fail if dciodvfy finds an error in the file or does not recognise its kind. Warnings pass.

    dciodvfy measures text in bytes. If lengths are its only complaint, it measures them again in characters.
    """
    errors, lines, status = _verify(path)
    if errors and all(MISCOUNTED in line or line == VERDICT for line in errors):
        with TemporaryDirectory() as folder:
            errors, lines, status = _verify(_one_byte_a_character(path, Path(folder, "copy.dcm")))
    assert not errors, f"{path}:\n" + "\n".join(errors)
    assert status == 0, f"{path}:\n" + "\n".join(lines)
