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
from readers.siemens.converted import is_foreign, understand
from readers.source import BinaryFile, ReadOptions, Source, first_line, mark_partial
from recon_core.errors import InputError
from recon_core.model.header import Header
from recon_core.model.readout import Readout

BATCH_BYTES = 8 << 20


def open_stream(path: Path, options: ReadOptions) -> Source:
    file = BinaryFile(path)
    try:
        header, index, problem = _index_stream(file)
    except BaseException:
        file.close()
        raise
    if problem:
        header = mark_partial(header, f"The scan is partial: {problem} after {len(index)} whole readouts.")

    def samples(offset: int, sizes: acquisition.Sizes) -> np.ndarray:
        return file.array(offset, sizes.channels * sizes.samples, "<c8").reshape(
            sizes.channels, sizes.samples
        )

    def readouts() -> Iterator[Readout]:
        for head, offset in index:
            sizes = acquisition.sizes(head)
            trajectory = file.array(offset, sizes.trajectory_bytes // 4, "<f4")
            yield acquisition.unpack(
                head, trajectory, partial(samples, offset + sizes.trajectory_bytes, sizes)
            )

    source = Source("MRD stream", [path], header, readouts, len(index), file.close)
    return _understood(source, lambda: (acquisition.unpack_head(head) for head, _ in index))


def _understood(source: Source, heads: Callable[[], Iterable[Readout]]) -> Source:
    """The scan with what another program's header leaves out. `heads` need not have their samples."""
    if not is_foreign(source.header):
        return source
    stored = source.readouts
    try:
        reading = understand(source.header, list(heads()), stored)
    except BaseException:
        source.close()
        raise
    header = reading.header.having(partial=True) if source.header.partial else reading.header
    return replace(source, header=header, readouts=lambda: map(reading.label, stored()))


def _index_stream(file: BinaryFile) -> tuple[Header, list[tuple[bytes, int]], str]:
    """The header, each acquisition's header and offset, and what ended the stream if it was not a close."""
    decoder = Decoder(file.file.readinto, max_object_bytes=file.size)
    header, index, offset, problem = None, [], 0, ""
    try:
        while True:
            start = file.read(offset, 2 + acquisition.HEAD.size)
            if (
                len(start) == 2 + acquisition.HEAD.size
                and int.from_bytes(start[:2], "little") == Id.ACQUISITION
            ):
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

    file = None
    try:
        file = h5py.File(path, "r")
        names = [
            name
            for name, group in file.items()
            if isinstance(group, h5py.Group) and {"xml", "data"} <= set(group)
        ]
        if not names:
            raise InputError(
                "This HDF5 file has no MRD group with a header and readouts. Give a raw-data file."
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
    except Exception as error:
        if file:
            file.close()
        raise error if isinstance(error, InputError) else _damaged(error) from None
    details = {"measurements": names, "measurement": number} if len(names) > 1 else {}
    source = Source("MRD HDF5", [path], header, partial(_hdf5_readouts, table), count, file.close, details)
    return _understood(source, partial(_hdf5_heads, table))


def _damaged(error: Exception) -> InputError:
    return InputError(f"The HDF5 file is damaged or is not MRD ({first_line(error)}). Copy it again.")


def _hdf5_heads(table: Any) -> Iterator[Readout]:
    from numpy.lib.recfunctions import repack_fields

    try:
        heads = [head.tobytes() for head in repack_fields(table.fields("head")[:], recurse=True)]
        if heads and len(heads[0]) != acquisition.HEAD.size:
            raise ValueError("its readouts have no MRD header")
    except Exception as error:
        raise _damaged(error) from None
    return map(acquisition.unpack_head, heads)


def _hdf5_readouts(table: Any) -> Iterator[Readout]:
    from numpy.lib.recfunctions import repack_fields

    start, step = 0, 1
    while start < len(table):
        try:
            rows = table[start : start + step]
            heads = repack_fields(rows["head"], recurse=True)  # the C++ library pads its header
            batch = [(heads[i].tobytes(), rows["traj"][i], rows["data"][i]) for i in range(len(rows))]
        except Exception as error:
            raise _damaged(error) from None
        for number, (head, trajectory, data) in enumerate(batch, start):
            sizes = acquisition.sizes(head) if len(head) == acquisition.HEAD.size else None
            if not sizes or data.nbytes != sizes.data_bytes or trajectory.nbytes != sizes.trajectory_bytes:
                raise InputError(
                    f"Readout {number} is not the size that its header states. Convert the scan again."
                )
            yield acquisition.unpack(
                head, trajectory, data.view("<c8").reshape(sizes.channels, sizes.samples)
            )
        start += step
        step = int(np.clip(BATCH_BYTES // (batch[-1][2].nbytes + 1), 1, min(4 * step, 256)))
