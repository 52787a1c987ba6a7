"""Values from a Siemens protocol, and the slice geometry that they describe.

Values stay text until a number is asked for, so a patient ID such as 007 survives.
"""

import math
import re

import numpy as np

from protocols.text import western
from recon_core.model.geometry import Grid, Shape

DWELL_KEYS = ("sRXSPEC.alDwellTime[0]", "DwellTimeSig", "DwellTime")  # all in ns
COIL_LISTS = ("sCoilSelectMeas.aRxCoilSelectData[0].asList", "asCoilSelectMeas[0].asList")  # VD on, and VB
COIL_KEYS = tuple(f"{coils}[0].sCoilElementID.tCoilID" for coils in COIL_LISTS)
AXES = ("Sag", "Cor", "Tra")


def _decoded(value: str) -> str:
    """Text is Windows-1252 or UTF-8, and UTF-7 in the protocol names of older releases (`+AF8-` for `_`)."""
    encoding = "utf-7" if re.search(r"\+A[A-Za-z0-9+/]{2}-", value) else "utf-8"
    try:
        return value.encode("latin-1").decode(encoding)
    except UnicodeDecodeError:
        return western(value.encode("latin-1"))
    except UnicodeEncodeError:
        return value


class Protocol:
    def __init__(self, text: str) -> None:
        self.source = text
        self.ascconv: dict[str, str] = {}
        for block in text.split("### ASCCONV BEGIN")[:0:-1]:  # the first block wins, later ones fill its gaps
            for line in block.partition("### ASCCONV END")[0].splitlines()[1:]:
                key, equals, value = line.partition("=")
                if equals:
                    value = value.strip()
                    self.ascconv[key.strip()] = (
                        value.strip('"') if value.startswith('"') else value.partition("#")[0].strip()
                    )
        self.places: dict[str, list[int]] = {}
        for match in re.finditer(r'<Param(?:String|Long|Double|Bool)\."(\w{1,80})">', text):
            self.places.setdefault(match[1], []).append(match.end())

    def text(self, *keys: str) -> str:
        """The first of the keys that has a value, from the ASCCONV block or the XProtocol sections."""
        for key in keys:
            for value in (self.ascconv.get(key), *map(self._parameter, self.places.get(key, ()))):
                if value:
                    return _decoded(value)
        return ""

    def _parameter(self, start: int) -> str:
        match = re.match(r'\s*\{((?:"[^"]*"|[^"{}])*)\}', self.source[start : start + 2000])
        body = re.sub(
            r'(?:^|(?<=\s))<(?:Precision|Visible|MinSize|MaxSize|Label|Comment|Default|Tooltip|Unit)>\s*("[^"]*"|\S+)',
            "",
            match[1] if match else "",
        )
        return body.strip().strip('"').strip()

    def number(self, *keys: str) -> float | None:
        for key in keys:
            value = self.text(key)
            try:
                number = float(int(value, 16)) if value.startswith("0x") else float(value.replace(",", "."))
            except (ValueError, OverflowError):
                continue
            if math.isfinite(number) and abs(number) < 1e12:
                return number
        return None

    def integer(self, *keys: str) -> int:
        """Absent keys are zero, as the scanner leaves zeros out."""
        return int(self.number(*keys) or 0)

    def vector(self, prefix: str, endings: tuple[str, ...] = AXES) -> np.ndarray:
        return np.array([self.number(prefix + ending) or 0.0 for ending in endings])

    def box(self, prefix: str, shape: Shape = (1, 1, 1)) -> Grid | None:
        """The box described under `prefix`, with the table offset added; None if it has no size or normal."""
        size = self.vector(f"{prefix}.", ("dReadoutFOV", "dPhaseFOV", "dThickness"))
        normal, position = self.vector(f"{prefix}.sNormal.d"), self.vector(f"{prefix}.sPosition.d")
        rotation = self.number(f"{prefix}.dInPlaneRot") or 0.0
        if prefix == "sSpecPara.sVoI":  # some releases keep the voxel only in the XProtocol sections
            size = np.where(size > 0, size, self.vector("VoI_", ("RoFOV", "PeFOV", "SliceThickness")))
            position = np.where(position != 0, position, self.vector("VoI_Position_"))
            if not normal.any():
                normal = self.vector("VoI_Normal_")
                rotation = rotation or self.number("VoI_InPlaneRotAngle") or 0.0
        if size.min() <= 0 or np.linalg.norm(normal) < 1e-6:
            return None
        return Grid(shape, size, position + self.vector("lScanRegionPos"), slice_axes(normal, rotation))

    @property
    def dwell_s(self) -> float:
        return 1e-9 * (self.number(*DWELL_KEYS) or 0.0)


def main_plane(normal: np.ndarray) -> int:
    """0 for sagittal, 1 for coronal and 2 for transverse. Ties go to transverse, then coronal."""
    return int(np.argmax(np.abs(normal) + np.array([0, 1e-6, 2e-6])))


def slice_axes(normal: np.ndarray, rotation_rad: float) -> np.ndarray:
    """Read, phase and slice directions (rows, right-handed) from a slice normal and its in-plane rotation.

    Unrotated, the phase direction has no left-right part in a mainly transverse slice, and no head-foot
    part in the others.
    """
    normal = normal / np.linalg.norm(normal)
    sag, cor, tra = normal
    plane = main_plane(normal)
    phase = np.array([[-cor, sag, 0], [cor, -sag, 0], [0, tra, -cor]][plane])
    phase /= np.linalg.norm(phase)
    phase = math.cos(rotation_rad) * phase + math.sin(rotation_rad) * np.cross(phase, normal)
    return np.array([np.cross(phase, normal), phase, normal])
