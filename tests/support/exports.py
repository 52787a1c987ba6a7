"""Synthetic Siemens exports: real headers with another grid, and DICOM images."""

import re
import struct

import numpy as np
import pydicom
from pydicom.uid import MRImageStorage, generate_uid
from scipy.spatial.transform import Rotation

from protocols.dicom.common import decimals, item, to_bytes
from tests.support.data import real

AXES = Rotation.from_euler("xyz", [17, -24, 160], degrees=True).as_matrix()
POSITION = np.array([31.0, -42.0, 13.0])


def write_rda(path, data):
    """`data` is (slice, row, column, time), as stored."""
    text = real("siemens/press-vd13.rda").read_bytes().split(b">>> End")[0].decode()
    fields = {"VectorSize": data.shape[3]}
    vectors = {"CSIMatrixSize": data.shape[2::-1], "RowVector": AXES[0], "ColumnVector": AXES[1]}
    for key, values in (vectors | {"PositionVector": POSITION}).items():
        fields |= {f"{key}[{i}]": value for i, value in enumerate(values)}
    for key, value in fields.items():
        text = re.sub(rf"(?m)^{re.escape(key)}: [^\r]*", f"{key}: {value}", text)
    path.write_bytes(text.encode() + b">>> End of header <<<\r\n" + data.astype("<c16").tobytes())
    return path


def write_ima(path, data):
    from nibabel.nicom import csareader  # warns on import

    dataset = pydicom.dcmread(real("siemens/press-vd13.IMA"))
    tags = csareader.get_csa_header(dataset)["tags"]
    for key, size in zip(("NumberOfFrames", "Rows", "Columns", "DataPointColumns"), data.shape, strict=True):
        tags[key]["items"] = [size]
    tags["ImageOrientationPatient"]["items"] = AXES[:2].ravel().tolist()
    tags["ImagePositionPatient"]["items"] = POSITION.tolist()
    raw = b"SV10\4\3\2\1" + struct.pack("<2I", len(tags), 77)
    for name, tag in tags.items():
        values = [str(value).encode() + b"\0" for value in tag["items"] if value != b""]
        raw += struct.pack("<64si4s3i", name.encode(), len(values), tag["vr"].encode(), 0, len(values), 77)
        for value in values:
            raw += struct.pack("<4i", len(value), len(value), 77, len(value)) + value + bytes(-len(value) % 4)
    dataset[0x00291110].value = raw
    dataset[0x7FE11010].value = data.astype("<c8").tobytes()
    dataset.ProtocolName = "csi_se"
    dataset.save_as(path)
    return path


def write_images(folder, data, heights_mm, prefix="a"):
    """`data` is (slice, row, column); rows are 3 mm apart, columns 2 mm, and values are 2 × stored − 5."""
    series = generate_uid()
    for index, (image, height) in enumerate(zip(data, heights_mm, strict=True)):
        dataset = item(
            SOPClassUID=MRImageStorage, SOPInstanceUID=generate_uid(), SeriesInstanceUID=series,
            PatientID="phantom", Rows=image.shape[0], Columns=image.shape[1], BitsAllocated=16, BitsStored=16,
            PixelRepresentation=0, SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2",
            PixelSpacing=[3, 2], SliceThickness=4, RescaleSlope=2, RescaleIntercept=-5,
            ImageOrientationPatient=decimals(AXES[:2].ravel()), PixelData=image.astype("<u2").tobytes(),
            ImagePositionPatient=decimals(POSITION + height * AXES[2]),
        )  # fmt: skip
        (folder / f"{prefix}{index}").write_bytes(to_bytes(dataset))
