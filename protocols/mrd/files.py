"""Writing a scan as an MRD file: HDF5, or the stream as it would be sent."""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from protocols.mrd import acquisition
from protocols.mrd.header import format_header
from protocols.mrd.wire import Id, encode
from recon_core.model.header import Header
from recon_core.model.readout import Readout

BATCH_BYTES = 16 << 20


def write_stream(path: Path, header: Header, readouts: Iterable[Readout]) -> None:
    with path.open("wb") as file:
        file.writelines(encode(Id.HEADER, format_header(header)))
        for readout in readouts:
            file.writelines(encode(Id.ACQUISITION, readout))
        file.writelines(encode(Id.CLOSE))


def write_hdf5(path: Path, header: Header, readouts: Iterable[Readout]) -> None:
    import h5py

    with warnings.catch_warnings():  # importing ismrmrd changes the global warning filters
        from ismrmrd.hdf5 import acquisition_dtype, acquisition_header_dtype

    with h5py.File(path, "w") as file:
        group = file.create_group("dataset")
        group.create_dataset("xml", data=[format_header(header).encode()], dtype=h5py.string_dtype("ascii"))
        table = group.create_dataset("data", (0,), acquisition_dtype, maxshape=(None,), chunks=(64,))
        for batch in _batches(readouts):
            rows = np.empty(len(batch), acquisition_dtype)
            for index, (head, trajectory, samples) in enumerate(batch):
                rows[index] = (np.frombuffer(head, acquisition_header_dtype)[0], trajectory, samples)
            table.resize((len(table) + len(rows),))
            table[-len(rows) :] = rows


def _batches(readouts: Iterable[Readout]) -> Iterator[list[tuple[bytes, np.ndarray, np.ndarray]]]:
    batch, size = [], 0
    for readout in readouts:
        batch.append(acquisition.pack(readout))
        size += batch[-1][2].nbytes + acquisition.HEAD.size
        if size > BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
