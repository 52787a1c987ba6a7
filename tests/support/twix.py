"""Writes synthetic TWIX files, VB and VE. The byte layout is spelled out here, apart from the reader's."""

import os
import struct
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from tests.support.data import real

COUNTERS = ("Lin", "Ave", "Sli", "Par", "Eco", "Phs", "Rep", "Set", "Seg", "Ida", "Idb", "Idc", "Idd", "Ide")
END, FEEDBACK, ONLINE, SYNC, LAST_IN_MEASUREMENT, PHASE_CORRECTION, NOISE, LAST_IN_SLICE = (
    1 << bit for bit in (0, 1, 3, 5, 11, 21, 25, 29)
)
SLICE = "sSliceArray.asSlice[0]"
PLAIN = {
    "tSequenceFileName": '"%SiemensSeq%\\csi_fid"',
    "tProtocolName": '"synthetic"',
    "lAverages": 1,
    "sProtConsistencyInfo.flNominalB0": 2.89362,
    "sTXSPEC.asNucleusInfo[0].tNucleus": '"31P"',
    "sTXSPEC.asNucleusInfo[0].lFrequency": 49894693,
    "sRXSPEC.alDwellTime[0]": 166700,
    "alTR[0]": 1000000,
    "alTE[0]": 2300,
    "adFlipAngleDegree[0]": 90.0,
    "sSliceArray.lSize": 1,
    f"{SLICE}.dThickness": 40.0,
    f"{SLICE}.dPhaseFOV": 180.0,
    f"{SLICE}.dReadoutFOV": 240.0,
    f"{SLICE}.dInPlaneRot": 0.3,
    f"{SLICE}.sPosition.dSag": 12.0,
    f"{SLICE}.sPosition.dCor": -31.0,
    f"{SLICE}.sPosition.dTra": 7.0,
    f"{SLICE}.sNormal.dSag": 0.36,
    f"{SLICE}.sNormal.dCor": -0.48,
    f"{SLICE}.sNormal.dTra": 0.8,
    "sKSpace.lBaseResolution": 8,
    "sKSpace.lPhaseEncodingLines": 6,
    "sKSpace.lPartitions": 1,
    "sKSpace.ucDimension": 2,
    "sSpecPara.lVectorSize": 32,
    "sSpecPara.lPhaseEncodingType": 1,
    "sSpecPara.ucRemoveOversampling": "0x1",
}
EXAM = {
    "tPatientName": "Phantom^Synthetic",
    "PatientID": "007",
    "PatientBirthDay": "19800229",
    "tPatientPosition": "HFS",
    "FrameOfReference": "1.3.12.2.1107.5.2.43.1.1.20240102030405678.0.0.0",
    "Manufacturer": "SIEMENS",
    "ManufacturersModelName": "Prisma",
}


def cardiac_protocol() -> dict:
    """The keys of a real product `csi_fid` scan."""
    lines = real("cardiac-31p/protocol.txt").read_text("latin-1").splitlines()
    pairs = (line.partition("=") for line in lines if not line.startswith("#"))
    return {key.strip(): value.strip() for key, equals, value in pairs if equals}


def vector_keys(prefix, values) -> dict:
    return {prefix + axis: float(v) for axis, v in zip(("Sag", "Cor", "Tra"), values, strict=True)}


@dataclass
class Line:
    """One readout: samples (channels, samples), and counters by their Siemens names."""

    data: np.ndarray
    counters: dict = field(default_factory=dict)
    mask: int = 0
    cut_off: tuple = (0, 0)
    free: tuple = (0, 0, 0, 0)
    position: tuple = (0.0, 0.0, 0.0)
    channel_ids: tuple = ()


@dataclass
class Measurement:
    """ASCCONV keys (None leaves one out), and lines. A `bytes` line is the payload of a sync packet."""

    protocol: dict
    lines: list
    name: str = "csi"
    exam: dict = field(default_factory=EXAM.copy)
    ended: bool = True


def write_twix(path, *measurements, version="ve", cut_bytes=0, table_lengths=True):
    """Write the file, less its last `cut_bytes`, and return its path."""
    with path.open("wb") as file:
        if version == "vb":
            (measurement,) = measurements
            file.writelines(_body(measurement, version))
        else:
            table = struct.pack("<2I", 0, len(measurements))
            file.write(bytes(10240))
            for number, measurement in enumerate(measurements, start=1):
                file.write(bytes(-file.tell() % 512))
                start = file.tell()
                file.writelines(_body(measurement, version))
                table += struct.pack("<2I2Q", number, number, start, (file.tell() - start) * table_lengths)
                table += struct.pack("64s64s", b"Phantom", measurement.name.encode())
            file.seek(0)
            file.write(table)
        file.truncate(file.seek(0, os.SEEK_END) - cut_bytes)
    return path


def _body(measurement, version):
    keys = {key: value for key, value in measurement.protocol.items() if value is not None}
    ascconv = "".join(f"{key}\t = \t{value}\n" for key, value in keys.items())
    ascconv = f"### ASCCONV BEGIN ###\n{ascconv}### ASCCONV END ###\n"
    exam = {"SoftwareVersions": "syngo MR B17" if version == "vb" else "syngo MR E11", **measurement.exam}
    xprotocol = "".join(f'<ParamString."{key}">  {{ "{value}"  }}\n' for key, value in exam.items())
    xprotocol += '<ParamDouble."flReadoutOSFactor">  { <Precision> 6  2.000000  }\n'
    xprotocol = f"<XProtocol>\n{{\n{xprotocol}}}\n"
    buffers = {"Config": xprotocol, "Dicom": xprotocol, "Meas": xprotocol, "MeasYaps": ascconv}
    header = struct.pack("<I", len(buffers))
    for name, text in buffers.items():
        raw = text.encode("latin-1") + b"\0"
        header += name.encode() + b"\0" + struct.pack("<I", len(raw)) + raw
    header += bytes(-(len(header) + 4) % 32)
    yield struct.pack("<I", len(header) + 4) + header
    lines = chain(measurement.lines, [Line(np.zeros((1, 16)), mask=END)] * measurement.ended)
    yield from (_packet(line, number, version) for number, line in enumerate(lines, start=1))


def _packet(line, number, version):
    vb = version == "vb"
    head = bytearray(128 if vb else 192)
    mask_at = 20 if vb else 40
    if isinstance(line, bytes):
        struct.pack_into("<I", head, 0, len(head) + len(line))
        struct.pack_into("<Q", head, mask_at, SYNC)
        return bytes(head) + line
    channels, samples = line.data.shape
    length = channels * (128 + 8 * samples) if vb else 192 + channels * (32 + 8 * samples)
    struct.pack_into("<4I", head, 0, length, 1, number, 14_400_000 + 400 * number)
    counters = [line.counters.get(name, 0) for name in COUNTERS]
    struct.pack_into("<Q18H", head, mask_at, line.mask | ONLINE, samples, channels, *counters, *line.cut_off)
    struct.pack_into("<4H", head, 88 if vb else 176, *line.free)
    struct.pack_into("<7f", head, 96 if vb else 100, *line.position, 1, 0, 0, 0)
    parts = [] if vb else [bytes(head)]
    for channel, row in zip(line.channel_ids or range(channels), line.data.astype("<c8"), strict=True):
        channel_head = head if vb else bytearray(32)
        struct.pack_into("<H", channel_head, 124 if vb else 24, channel)
        parts += [bytes(channel_head), row.tobytes()]
    return b"".join(parts)
