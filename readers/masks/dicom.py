"""Opening a DICOM object that holds a mask."""

import zlib
from pathlib import Path

from pydicom import Dataset
from pydicom.dataelem import RawDataElement
from pydicom.filereader import read_dataset, read_preamble
from pydicom.uid import DeflatedExplicitVRLittleEndian

from readers.dicom.files import load, parsing
from readers.masks.rtstruct import read_rtstruct
from readers.masks.seg import read_seg
from readers.masks.structures import Choice, Structures
from recon_core.errors import InputError
from recon_core.limits import memory_bytes

MAX_BYTES = 1 << 30  # of the file, and of its content once inflated
UNDEFINED_LENGTH = 0xFFFFFFFF
STRUCTURE_GROUPS = (0x0062, 0x3006, 0x5200)  # of the tags of segments, contours and frames
PIECE_BYTES = 1 << 14  # inflates to 17 MB at most


def read_dicom(path: Path, choice: Choice) -> Structures:
    with parsing(path):
        dataset = _bounded(path)
        if any(map(_is_cut_short, dataset.elements())):
            raise InputError("It is cut short. Copy it again.")
        if "SegmentSequence" in dataset and "Rows" in dataset:
            return read_seg(dataset, path.name, choice)
        if "StructureSetROISequence" in dataset:
            return read_rtstruct(dataset, path.name, choice)
        if dataset.get("Modality") in ("SEG", "RTSTRUCT") and "SurfaceSequence" not in dataset:
            raise InputError("It lists no structures, and may be cut short. Export it again.")
        raise InputError(
            f"This DICOM object ({dataset.SOPClassUID.name[:64]}) is no mask. Give a SEG or an RTSTRUCT."
        )


def _is_cut_short(element: object) -> bool:
    """pydicom takes what there is of a sequence, which would lose contours without a word."""
    if not isinstance(element, RawDataElement) or element.tag.group not in STRUCTURE_GROUPS:
        return False
    return len(element.value or b"") < element.length < UNDEFINED_LENGTH


def _bounded(path: Path) -> Dataset:
    """pydicom inflates a whole file at once, so its size is counted first."""
    size, limit = path.stat().st_size, min(MAX_BYTES, memory_bytes() // 3)
    with path.open("rb") as file:
        read_preamble(file, force=True)
        meta = read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2 or size > limit)
        if meta.get("TransferSyntaxUID") == DeflatedExplicitVRLittleEndian:
            inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
            while size <= limit and not inflater.eof and (piece := file.read(PIECE_BYTES)):
                size += len(inflater.decompress(piece))
    if size > limit:
        raise InputError(f"It holds more than the limit of {limit >> 20} MiB. Export fewer structures.")
    return load(path)
