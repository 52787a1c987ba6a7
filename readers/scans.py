"""Opening a scan of any format. The format is told by content wherever it has a signature."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from readers.source import NO_NUCLEUS, NO_READOUT, ReadOptions, Source, on_failure
from readers.unsupported import other_format
from recon_core.errors import InputError
from recon_core.model.header import GAMMA_MHZ_PER_T, Header, normalise_nucleus, nucleus_at, nucleus_note
from recon_core.model.readout import Readout

KNOWN = "Siemens TWIX, Philips raw sets, MRD, DICOM spectroscopy, IMA, RDA, SPAR/SDAT and NIfTI-MRS"
MAX_MEASUREMENTS = 64  # in a TWIX file's table
BY_SUFFIX = {
    **dict.fromkeys((".list", ".data"), "philips.listdata:open_list"),
    **dict.fromkeys((".raw", ".lab", ".sin"), "philips.raw.reader:open_raw"),
    **dict.fromkeys((".spar", ".sdat"), "philips.sdat:open_sdat"),
    **dict.fromkeys((".ima", ".dcm"), "dicom.spectra:open_dicom"),
    ".rda": "siemens.rda:open_rda",
}


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put the file's name in front of any refusal, and make a failure to read it one."""
    try:
        yield
    except InputError as error:
        if getattr(error, "blamed", False):
            raise
        has_name = str(error).startswith((f"{path}:", f"{path.name}:", f"{path.name} "))
        named = InputError(str(error) if has_name else f"{path}: {error}")
        named.blamed = True  # type: ignore[attr-defined]
        raise named from None
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(
            f"{error.filename or path}: {error.strerror or 'not found'}. Check the path."
        ) from None


def _reader(path: Path) -> str:
    """`module:function` for the file, so that only its own reader is imported."""
    start = b""
    if not path.is_dir():
        with path.open("rb") as file:
            start = file.read(1100)
    if refusal := other_format(path, start):
        raise InputError(refusal)
    return BY_SUFFIX[".dcm"] if path.is_dir() else _signed_reader(path, start)


def _signed_reader(path: Path, start: bytes) -> str:
    if start.startswith(b"\x89HDF"):
        return "mrd:open_hdf5"
    if start[128:132] == b"DICM":
        return BY_SUFFIX[".dcm"]
    if b">>> begin of header" in start[:80].replace(b"\0", b"").lower():
        return BY_SUFFIX[".rda"]
    if path.suffix.lower() in BY_SUFFIX and b"<ismrmrdHeader" not in start:
        return BY_SUFFIX[path.suffix.lower()]
    if len(start) < 16:
        raise InputError("The file is empty or too short to be a scan. Copy it again.")
    if start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0":
        return "nifti_mrs.reader:open_nifti_mrs"
    if start.startswith(b"\x1f\x8b\x08"):
        if path.name.lower().endswith(".nii.gz"):
            return "nifti_mrs.reader:open_nifti_mrs"
        raise InputError("The file is compressed. Unpack it, or name it .nii.gz if it is NIfTI-MRS.")
    return _unsigned_reader(start)


def _unsigned_reader(start: bytes) -> str:
    """TWIX and MRD streams have no signature, but begin with small counts and message ids."""
    first, second = struct.unpack_from("<2I", start)
    if 1 <= second <= MAX_MEASUREMENTS and (first == 0 or (first > 16 and start[8:12].isalpha())):
        return "siemens.twix:open_twix"
    if first & 0xFFFF in (1, 2, 3) and (b"<" in start[6:16] or start[2:3].isalnum() or first & 0xFFFF == 2):
        return "mrd:open_stream"
    raise InputError(f"This is not a scan in a known format. mrsinode reads {KNOWN}.")


def open_scan(path: Path, options: ReadOptions | None = None) -> Source:
    options = options or ReadOptions()
    with blaming(path):
        module, function = _reader(path).split(":")
        source: Source = getattr(import_module(f"readers.{module}"), function)(path, options)
        if not source.count:
            source.close()
            raise InputError(NO_READOUT)
        source = _overridden(source, options)
        if options.sequences:
            from readers.pulseq.choosing import with_sequence

            with on_failure(source.close):
                return with_sequence(source, options)
    return source


def _restated(header: Header, options: ReadOptions) -> Header:
    if options.frequency_mhz:
        header = replace(header, frequency_hz=options.frequency_mhz * 1e6)
    inferred = nucleus_at(header.frequency_hz, header.field_t)
    if options.nucleus or (inferred and NO_NUCLEUS in header.notes):
        notes = [note for note in header.notes if note not in map(nucleus_note, (None, *GAMMA_MHZ_PER_T))]
        notes += [nucleus_note(inferred)] * (not options.nucleus)
        nucleus = normalise_nucleus(options.nucleus or inferred or "")
        header = replace(header, nucleus=nucleus, notes=tuple(notes))
    return header


def _overridden(source: Source, options: ReadOptions) -> Source:
    source.header = _restated(source.header, options)
    if source.as_stored:
        source.as_stored = (_restated(source.as_stored[0], options), source.as_stored[1])
    if options.dwell_us:
        original = source.readouts

        def readouts() -> Iterator[Readout]:
            for readout in original():
                if readout.role != "noise" or not readout.dwell_s:
                    readout.dwell_s = options.dwell_s
                yield readout

        source.readouts = readouts
    return source
