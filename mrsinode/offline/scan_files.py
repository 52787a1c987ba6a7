"""Describing and converting scan files."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gadgets.chain.run import Progress, no_progress
from mrsinode.offline.identity import Anonymizer, Unhidden
from mrsinode.options import READING, File, takes
from mrsinode.results.staging import staged_file
from readers.pulseq.marks import KIND
from readers.scans import blaming, open_scan
from readers.source import ReadOptions, Source
from recon_core.errors import InputError
from recon_core.model.plausible import doubts
from recon_core.model.readout import COUNTERS, Readout

STREAM_SUFFIXES = (".mrd", ".stream", ".bin")


@takes(READING)
def info(scan: File, **options: Any) -> dict[str, Any]:
    """What a scan holds, without the patient's identity.

    It is what `mrsinode info --json` prints. Sizes and the dwell are as stored, oversampled or not.

    Parameters
    ----------
    scan
        Any file that `recon` reads, or an imaging scan.
    """
    with open_scan(Path(scan), ReadOptions(**options)) as source, blaming(Path(scan)):
        roles: Counter[str] = Counter()
        steps: list[set[int]] = [set() for _ in COUNTERS]
        firsts: dict[str, Readout] = {}
        for readout in source.readouts():
            roles[role := readout.role] += 1
            firsts.setdefault(role, readout)
            if role == "signal":
                for seen, value in zip(steps, readout.counters, strict=True):
                    seen.add(value)
    header, first = source.header, firsts.get("signal") or next(iter(firsts.values()))
    known = header.scan_kind != KIND  # the Pulseq interpreter's protocol holds placeholders
    placed = any(first.placement[3:])
    return {
        "format": source.format,
        **source.details,
        "kind": header.scan_kind,
        "protocol": header.exam.protocol_name,
        "sequence": header.exam.sequence_name,
        "software": header.exam.software,
        "pulseq_signature": header.sequence_signature or None,
        "localisation": header.localisation or None,
        "nucleus": None if "--nucleus" in header.unstated_flags else header.nucleus,
        "frequency_hz": header.frequency_hz or None,
        "echo_time_ms": header.echo_time_ms,
        "repetition_time_ms": header.repetition_time_ms,
        "matrix": list(header.matrix) if known else None,
        "slices": header.slices,
        "sampling": header.sampling or None,
        "fov_mm": list(header.fov_mm) if min(header.fov_mm) > 0 else None,
        "centre_lps_mm": [round(value, 3) for value in first.placement[:3]] if placed else None,
        "channels": first.shape[0],
        "samples": first.shape[1],
        "extra_samples": list(first.discard),
        "dwell_us": round(first.dwell_s * 1e6, 6) * known or None,
        "k_from": ("counters" if first.k is None else "trajectory") if known else None,
        "readouts": dict(roles),
        "counters": {name: len(seen) for name, seen in zip(COUNTERS, steps, strict=True) if len(seen) > 1},
        "partial": header.partial,
        "warnings": [*header.notes, *doubts(header)],
    }


@takes(READING)
def convert(
    scan: File,
    output: File,
    *,
    overwrite: bool = False,
    anonymize: bool = False,
    progress: Progress = no_progress,
    **options: Any,
) -> list[str]:
    """Write a scan as MRD, samples and order unchanged. Returns the reader's warnings.

    Parameters
    ----------
    scan
        Any file that `recon` reads, or an imaging scan.
    output
        A stream if it ends in .mrd, .stream or .bin, and otherwise HDF5.
    overwrite
        Replace an earlier file.
    anonymize
        Clear identity from the header.
    progress
        Called with (what, done, total) as the work goes on.
    """
    from protocols.mrd.files import write_hdf5, write_stream

    output, hider = Path(output), Anonymizer() if anonymize else Unhidden()
    reading = ReadOptions(**options)
    hider.add_files([("scan", Path(scan)), *(("seq", path) for path in reading.sequences)])
    with hider.errors(), open_scan(Path(scan), reading) as source:
        hider.add_files([("scan", path) for path in source.files])
        source.header = hider.header(source.header)
        if output.exists() and any(output.samefile(path) for path in source.files):
            raise InputError(f"{output} is the scan itself. Choose another name with -o.")
        if output.exists() and source.sequence and output.samefile(source.sequence):
            raise InputError(f"{output} is the scan's sequence. Choose another name with -o.")
        with staged_file(output, overwrite) as stage, blaming(Path(scan)):
            source.header.require_constants()
            if not source.header.frequency_hz:
                raise InputError("The transmitter frequency is not stated. Give it with --frequency-mhz.")
            write = write_stream if output.suffix.lower() in STREAM_SUFFIXES else write_hdf5
            write(stage, source.header, _counted(source, progress, anonymize))
        return [*source.header.notes, *doubts(source.header)]


def _counted(source: Source, progress: Progress, anonymize: bool) -> Iterator[Readout]:
    for done, readout in enumerate(source.readouts(), start=1):
        if anonymize:
            readout.time_stamp, readout.origin = 0, (0,) * 7  # the time of day, the measurement's number
        yield readout
        progress("Converting", done, source.count)
