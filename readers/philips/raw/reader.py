"""Philips .raw/.lab/.sin: one readout for each signal or noise label, in the file's order."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from readers.philips.raw import lab
from readers.philips.raw.samples import Samples
from readers.philips.raw.sin import Sin, header_of, steps, with_oversampling
from readers.philips.sets import required
from readers.philips.spar import spar_beside
from readers.source import BinaryFile, ReadOptions, Source, mark_partial, on_failure
from recon_core.errors import InputError
from recon_core.model.readout import NOWHERE, Flag, Readout, counters

COUNTERS = {
    "kspace_encode_step_1": "e1", "kspace_encode_step_2": "e2", "average": "average", "slice": "location",
    "contrast": "echo", "phase": "cardiac", "repetition": "dynamic", "set": "extra", "segment": "row",
}  # fmt: skip
USER_INTS = ("mix", "e3", "rf_echo", "gradient_echo", "sign", "rr", "r_top", "encoding_time")


def _wanted(labels: np.ndarray, old: bool) -> tuple[np.ndarray, list[str]]:
    """Which labels become readouts, and notes on data that do not."""
    has_data = (labels["type"] == lab.STANDARD) & (labels["data_size"] > 0)
    control = np.where(has_data, labels["control"], lab.IGNORED)
    known = np.isin(labels["format"], (lab.PLAIN, *lab.PACKED)) | old
    if len(unknown := labels["format"][(control == lab.SIGNAL) & ~known]):
        raise InputError(f"Raw format {unknown[0]} is unknown (0, 4 and 6 are read). Export .list/.data.")
    left = {name: (control == code).sum() for code, name in lab.LEFT_OUT.items()}
    left["unreadable noise"] = ((control == lab.NOISE) & ~known).sum()
    listed = ", ".join(f"{count} {name}" for name, count in left.items() if count)
    notes = [f"These readouts are left out: {listed}."] if listed else []
    return np.isin(control, (lab.SIGNAL, lab.NOISE)) & known, notes


def _doubts(signal: np.ndarray, old: bool, spectroscopy: bool) -> list[str]:
    """One note for all conventions that this scan rests on and no real scan has confirmed."""
    encoded = spectroscopy and any(signal[name].any() for name in ("e1", "e2", "e3"))
    doubts = {
        "the old receivers' offset and gain corrections": old,
        "real before imaginary parts": not old and (signal["format"] != lab.IMAGINARY_FIRST).any(),
        "the measurement phase and sign": signal["quadrant"].any() or signal["sign"].any(),
        "the size, direction and centre of the grid (no sign alternation or half-voxel shift)": encoded,
    }
    listed = "; ".join(name for name, applies in doubts.items() if applies)
    remedy = "Compare it with the scanner's own: `mrsinode check SCAN --against EXPORT`."
    return [f"Not confirmed on real Philips raw data: {listed}. {remedy}"] if listed else []


def open_raw(path: Path, options: ReadOptions) -> Source:
    files = [required(path, suffix) for suffix in (".raw", ".lab", ".sin")]
    sin = Sin(files[2])
    spar, spar_files = spar_beside(files[0])
    old = "enable_pda" in sin
    labels, ended = lab.read_labels(files[1])
    offsets, lengths = lab.extents(labels, old)
    wanted, notes = _wanted(labels, old)
    file = BinaryFile(files[0])
    with on_failure(file.close):
        if not old:
            offsets = lab.realigned(file, labels)
        present = wanted & (offsets + lengths <= file.size)
        labels = labels[present]
        signal = labels[labels["control"] == lab.SIGNAL]
        if not len(signal):
            raise InputError("The set holds no whole signal readout. Copy the .raw and .lab files again.")
        samples = Samples(file, sin, labels, offsets[present])
        header, places = header_of(sin, spar, signal)
        dwell_s = max(sin.first("sample_time_interval"), 0.0) * 1e-6
        spectroscopy = header.scan_kind == "spectroscopy"
        header = header.noting(*notes, *_doubts(signal, old, spectroscopy))
        if len(labels) < wanted.sum() or not ended:
            expected = f"{wanted.sum()}" if ended else f"at least {wanted.sum()} (the end label is missing)"
            header = mark_partial(header, f"The scan is incomplete: {len(labels)} readouts of {expected}.")
        if spectroscopy:
            header = with_oversampling(header, sin, int(samples.points[labels["control"] == lab.SIGNAL][-1]))
        k = steps(sin, labels) if spectroscopy else None

    # Beside a trajectory, `segment` would count as an encode, and rows would be averaged.
    names = {
        "user_0" if spectroscopy and ours == "segment" else ours: theirs for ours, theirs in COUNTERS.items()
    }

    def readouts() -> Iterator[Readout]:
        for index, row in enumerate(labels):
            label = dict(zip(lab.LABEL.names or (), row.item(), strict=True))
            noise = label["control"] == lab.NOISE
            flags = Flag.NOISE if noise else Flag.WATER * (spectroscopy and label["mix"] == 1)
            yield Readout(
                partial(samples.read, index),
                dwell_s,
                shape=(int(samples.channels[index]), int(samples.points[index])),
                k=None if k is None or noise else k[index : index + 1],
                flags=flags | Flag.LAST_IN_MEASUREMENT * (index == len(labels) - 1),
                counters=counters(**{ours: label[theirs] for ours, theirs in names.items()}),
                placement=places.get(label["location"], NOWHERE),
                user_int=tuple(label[name] for name in USER_INTS),
            )

    details = {"label layout": "old" if old else "new"}
    return Source("Philips RAW", files + spar_files, header, readouts, len(labels), file.close, details)
