"""MRD files: HDF5, and streams saved to disk (which include the server's spools)."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from protocols.mrd import acquisition
from protocols.mrd.header import parse_header
from protocols.mrd.wire import Decoder, Id, decode_text
from readers.pulseq.marks import announcing
from readers.siemens.converted import as_sent, is_foreign, understand
from readers.siemens.measurement import Description
from readers.source import BinaryFile, ReadOptions, Source, mark_partial, on_failure, refusing
from readers.unsupported import other_hdf5
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Readout

BATCH_BYTES, MAX_BATCH_ROWS = 8 << 20, 256
ID_AND_HEAD_BYTES = 2 + acquisition.HEAD.size
_refusing_damage = partial(refusing, "The HDF5 file is damaged or is not MRD", "Copy it again")


def open_stream(path: Path, options: ReadOptions) -> Source:
    file = BinaryFile(path)
    with on_failure(file.close):
        header, index, problem = _index_stream(file)
    if problem:
        header = mark_partial(header, f"The scan is partial: {problem} after {len(index)} whole readouts.")

    def samples(offset: int, sizes: acquisition.Sizes) -> np.ndarray:
        return file.array(offset, sizes.data_bytes // 8, "<c8").reshape(sizes.shape)

    def readouts() -> Iterator[Readout]:
        for head, offset in index:
            sizes = acquisition.sizes(head)
            trajectory = file.array(offset, sizes.trajectory_bytes // 4, "<f4")
            load = partial(samples, offset + sizes.trajectory_bytes, sizes)
            yield acquisition.unpack(head, trajectory, load)

    source = Source("MRD stream", [path], header, readouts, len(index), file.close)
    return _understood(source, lambda: (acquisition.unpack_head(head) for head, _ in index))


def _understood(source: Source, heads: Callable[[], Iterable[Readout]]) -> Source:
    """The scan with what another program's header leaves out. `heads` need not have their samples."""
    source_header, stored = source.header, source.readouts
    if not is_foreign(source.header):
        header = announcing(source.header)
        return replace(source, header=header, as_stored=(header, stored))
    with on_failure(source.close):
        reading = understand(source.header, list(heads()), stored)
    header = reading.header.having(partial=True) if source.header.partial else reading.header
    source = replace(source, header=header, readouts=lambda: map(reading.label, stored()))
    if isinstance(reading.rules, Description):  # whose protocol says what the sequence is
        return source
    plain = as_sent(source_header)
    return replace(source, as_stored=(plain.header, lambda: map(plain.label, stored())))


def _index_stream(file: BinaryFile) -> tuple[Header, list[tuple[bytes, int]], str]:
    """The header, each acquisition's header and offset, and what ended the stream if it was not a close."""
    decoder = Decoder(file.file.readinto, max_object_bytes=file.size)
    header, index, offset, problem = None, [], 0, ""
    try:
        while True:
            start = file.read(offset, ID_AND_HEAD_BYTES)
            if len(start) == ID_AND_HEAD_BYTES and int.from_bytes(start[:2], "little") == Id.ACQUISITION:
                sizes = acquisition.sizes(start[2:])
                end = offset + len(start) + sizes.trajectory_bytes + sizes.data_bytes
                if end > file.size:
                    raise EOFError
                index.append((start[2:], offset + len(start)))
                offset = end
                continue
            file.file.seek(offset)
            message = decoder.next()
            offset = file.file.tell()
            if message.id == Id.HEADER:
                header = parse_header(message.value)
            elif message.id == Id.CLOSE:
                break
    except EOFError:
        problem = "the stream ends without its close message"
    except InputError as error:
        if not index:
            raise
        problem = f"the stream is unreadable ({str(error).split('. ')[0].rstrip('.')})"
    if header is None:
        raise InputError("The MRD stream has no header. Copy it again.")
    return header, index, problem


def open_hdf5(path: Path, options: ReadOptions) -> Source:
    import h5py

    with _refusing_damage():
        file = h5py.File(path, "r")
    with on_failure(file.close), _refusing_damage():
        groups = {name: member for name, member in file.items() if isinstance(member, h5py.Group)}
        names = [name for name, group in groups.items() if {"xml", "data"} <= set(group)]
        if not names:
            members = [*file, *(member for group in groups.values() for member in group)]
            raise InputError(
                other_hdf5(path, members)
                or "This HDF5 file has no MRD group with a header and readouts. Give a raw-data file."
            )
        default = names.index("dataset") + 1 if "dataset" in names else len(names)
        number = default if options.measurement is None else options.measurement
        if not 1 <= number <= len(names):
            raise InputError(f"There is no measurement {number}: the file has {len(names)}.")
        group = file[names[number - 1]]
        xml = np.ravel(group["xml"][()])[0]
        header = parse_header(xml if isinstance(xml, str) else decode_text(bytes(xml)))
        table, count = group["data"], len(group["data"])
        if count * 8 > path.stat().st_size:
            raise InputError("The table of readouts is longer than the file can hold. Copy it again.")
    details = {"measurements": names, "measurement": number} if len(names) > 1 else {}
    source = Source("MRD HDF5", [path], header, partial(_hdf5_readouts, table), count, file.close, details)
    return _understood(source, partial(_hdf5_heads, table))


def _hdf5_heads(table: Any) -> Iterator[Readout]:
    from numpy.lib.recfunctions import repack_fields

    with _refusing_damage():
        heads = [head.tobytes() for head in repack_fields(table.fields("head")[:], recurse=True)]
        if heads and len(heads[0]) != acquisition.HEAD.size:
            raise ValueError("its readouts have no MRD header")
    return map(acquisition.unpack_head, heads)


def _hdf5_readouts(table: Any) -> Iterator[Readout]:
    from numpy.lib.recfunctions import repack_fields

    start, step = 0, 1
    while start < len(table):
        with _refusing_damage():
            rows = table[start : start + step]
            heads = repack_fields(rows["head"], recurse=True)  # the C++ library pads its header
            batch = [(heads[i].tobytes(), rows["traj"][i], rows["data"][i]) for i in range(len(rows))]
        for number, (head, trajectory, data) in enumerate(batch, start):
            sizes = acquisition.sizes(head) if len(head) == acquisition.HEAD.size else None
            if not sizes or data.nbytes != sizes.data_bytes or trajectory.nbytes != sizes.trajectory_bytes:
                raise InputError(
                    f"Readout {number} is not the size that its header states. Convert the scan again."
                )
            yield acquisition.unpack(head, trajectory, data.view("<c8").reshape(sizes.shape))
        start += step
        step = int(np.clip(BATCH_BYTES // (batch[-1][2].nbytes + 1), 1, min(4 * step, MAX_BATCH_ROWS)))
