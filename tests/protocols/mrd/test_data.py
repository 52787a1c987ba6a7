"""MRD messages and files against the ismrmrd package, in both directions."""

import io
import struct
from dataclasses import replace

import h5py
import ismrmrd
import numpy as np
import pytest
from ismrmrd.serialization import ConfigFile, ConfigText, ProtocolDeserializer, ProtocolSerializer

from protocols.mrd import acquisition, files
from protocols.mrd.header import format_header, parse_header
from protocols.mrd.image import COMPLEX, DATA_TYPES, Image
from protocols.mrd.wire import Decoder, Id, Message, encode
from recon_core.errors import InputError
from recon_core.model.readout import COUNTERS, Flag, Readout, placement
from tests.protocols import examples as ex

PLACEMENT = placement(ex.CENTRE_MM, ex.OBLIQUE)
VECTORS = ("position", "read_dir", "phase_dir", "slice_dir")
IMAGE_COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set")


def make_readout(dimensions=3, samples=6):
    rng = np.random.default_rng(samples)
    return Readout(
        rng.standard_normal((2, 2 * samples), np.float32).view(np.complex64),
        416.7e-6,
        k=rng.standard_normal((samples, dimensions), np.float32) if dimensions else None,
        flags=Flag.WATER | Flag.LAST_IN_SLICE,
        counters=tuple(range(1, 18)),
        discard=(2, 1),
        placement=PLACEMENT,
        encoding_space=1,
        user_int=tuple(range(-4, 4)),
        user_float=tuple(n / 4 for n in range(8)),
        time_stamp=123456,
    )


def place(peer):
    for index, name in enumerate(VECTORS):
        getattr(peer, name)[:] = PLACEMENT[3 * index : 3 * index + 3]


def make_peer(readout):
    """The same readout, built through ismrmrd's field names."""
    peer = ismrmrd.Acquisition.from_array(
        readout.data, readout.k, sample_time_us=416.7, discard_pre=2, discard_post=1, encoding_space_ref=1,
        acquisition_time_stamp=123456,
    )  # fmt: skip
    peer.set_flag(ismrmrd.ACQ_IS_PHASECORR_DATA)
    peer.set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
    place(peer)
    for name, value in zip(COUNTERS[:9], readout.counters, strict=False):
        setattr(peer.idx, name, value)
    peer.idx.user[:] = readout.counters[9:]
    peer.user_int[:], peer.user_float[:] = readout.user_int, readout.user_float
    return peer


def assert_same_readout(found, expected):
    np.testing.assert_array_equal(found.data, expected.data)
    np.testing.assert_array_equal(found.k, expected.k)
    assert found.dwell_s == pytest.approx(expected.dwell_s, rel=1e-14, abs=0)
    for name in ("flags", "counters", "discard", "placement", "encoding_space", "user_int", "user_float"):
        assert getattr(found, name) == getattr(expected, name), name
    assert found.time_stamp == expected.time_stamp


def assert_same_peer(found, expected):
    assert bytes(found.getHead()) == bytes(expected.getHead())
    np.testing.assert_array_equal(found.data, expected.data)
    np.testing.assert_array_equal(found.traj, expected.traj)


def ours(kind, value=None):
    return b"".join(encode(kind, value))


def theirs(*values):
    buffer = io.BytesIO()
    serializer = ProtocolSerializer(buffer)
    for value in values:
        serializer.serialize(value)
    return buffer.getvalue()


def decoder(content, **options):
    """A decoder that is fed seven bytes at a time."""
    stream = io.BytesIO(content)
    return Decoder(lambda view: stream.readinto(view[:7]), **options)


@pytest.mark.parametrize("dimensions", [0, 2, 3])
def test_acquisitions(dimensions):
    readout = make_readout(dimensions)
    content = theirs(make_peer(readout))
    assert ours(Id.ACQUISITION, readout) == content
    reading = decoder(content)
    assert_same_readout(reading.next().value, readout)
    assert b"".join(reading.raw) == content


def test_a_still_k_and_unread_samples_are_expanded():
    data = np.arange(12).reshape(6, 2).T * 1j
    readout = Readout(lambda: data, 1e-3, (2, 6), k=np.array([[1.0, -2.0, 0.5]]))
    found = decoder(ours(Id.ACQUISITION, readout)).next().value
    np.testing.assert_array_equal(found.data, data)
    np.testing.assert_array_equal(found.k, [[1, -2, 0.5]] * 6)


def test_int_images_have_32_bits():
    """As the standard has it. The ismrmrd package reads this type as 64 bits, so it is no reference."""
    data = np.arange(-2, 2, dtype="<i4").reshape(1, 1, 2, 2)
    content = ours(Id.IMAGE, Image(data))
    assert content[4] == ismrmrd.DATATYPE_INT and content.endswith(struct.pack("<4i", -2, -1, 0, 1))
    np.testing.assert_array_equal(decoder(content).next().value.data, data, strict=True)


@pytest.mark.parametrize("dtype", [name for name in DATA_TYPES.values() if name != "<i4"])
def test_images(dtype):
    data = np.arange(120).reshape(2, 3, 4, 5).astype(dtype)
    meta = {"DataRole": ["Spectroscopy"], "Pair": ["ü", "<&>"]}
    image = Image(data, (10.0, 20.0, 30.0), PLACEMENT, meta, COMPLEX, 3, 4, 32, (1, 2, 3, 4, 5, 6))
    (peer,) = ProtocolDeserializer(io.BytesIO(ours(Id.IMAGE, image) + ours(Id.CLOSE))).deserialize()
    np.testing.assert_array_equal(peer.data, data, strict=True)
    assert (peer.image_type, peer.image_series_index, peer.image_index) == (ismrmrd.IMTYPE_COMPLEX, 3, 4)
    assert (tuple(peer.field_of_view), peer.flags) == (image.fov_mm, 32)
    assert tuple(v for name in VECTORS for v in getattr(peer, name)) == PLACEMENT
    assert tuple(getattr(peer, name) for name in IMAGE_COUNTERS) == image.counters
    assert (peer.meta["DataRole"], peer.meta["Pair"]) == ("Spectroscopy", ["ü", "<&>"])
    back = decoder(theirs(peer)).next().value
    np.testing.assert_array_equal(back.data, data, strict=True)
    assert {**vars(back), "data": None} == {**vars(image), "data": None}


@pytest.mark.parametrize(
    ("kind", "value"),
    [(Id.CONFIG_NAME, ConfigFile("slam")), (Id.CONFIG_TEXT, ConfigText("<é/>")), (Id.TEXT, "é")],
)
def test_text_messages(kind, value):
    assert ours(kind, value) == theirs(value)
    assert decoder(theirs(value)).next() == Message(kind, value)


@pytest.mark.parametrize(
    ("kind", "value", "content"),
    [
        (Id.CLOSE, None, struct.pack("<H", 4)),
        (Id.QUERY, (9, "ab"), struct.pack("<H3Q2s", 6, 0, 9, 2, b"ab")),
        (Id.RESPONSE, (9, "ab"), struct.pack("<H2Q2s", 7, 9, 2, b"ab")),
        (Id.ERROR, "ab", struct.pack("<HQ2s", 8, 2, b"ab")),
        (Id.DEPENDENCY, "ab", struct.pack("<HQ2s", 1019, 2, b"ab")),
        (Id.DICOM, ("ab", b"xyz"), struct.pack("<HI3sQ2sQ", 1018, 3, b"xyz", 2, b"ab", 0)),
    ],
)
def test_messages_that_ismrmrd_lacks(kind, value, content):
    assert ours(kind, value) == content
    assert decoder(content).next() == Message(kind, value)


def test_text_in_other_encodings():
    assert decoder(struct.pack("<HI3s", 5, 3, b"\xfcb\0")).next().value == "üb"
    assert decoder(ours(Id.TEXT, "a\udc80")).next().value == "a?"


def test_waveforms_are_stepped_over():
    reading = decoder(theirs(ismrmrd.Waveform.from_array(np.ones((2, 5), np.uint32)), "after"))
    assert [reading.next(), reading.next()] == [Message(Id.WAVEFORM), Message(Id.TEXT, "after")]


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (Id.ACQUISITION, make_readout()),
        (Id.IMAGE, Image(np.ones((1, 1, 2, 2), "<f4"))),
        (Id.DICOM, ("a", b"xyz")),
        (Id.HEADER, "<a/>"),
    ],
)
def test_a_message_cut_anywhere_is_the_end_of_the_stream(kind, value):
    content = ours(kind, value)
    for length in range(len(content)):
        with pytest.raises(EOFError):
            Decoder(io.BytesIO(content[:length]).readinto).next()


@pytest.mark.parametrize(
    ("kind", "offset", "patch", "cause"),
    [
        (Id.ACQUISITION, 0, struct.pack("<H", 1023), "id 1023"),
        (Id.ACQUISITION, 4, struct.pack("<Q", 1 << 52), "compressed"),
        (Id.ACQUISITION, 40, struct.pack("<H", 1025), "1025 channels"),
        (Id.ACQUISITION, 36, struct.pack("<3H", 65535, 1024, 1024), "65535 samples"),
        (Id.ACQUISITION, 178, struct.pack("<H", 17), "17 trajectory"),
        (Id.IMAGE, 4, struct.pack("<H", 9), "data type 9"),
        (Id.IMAGE, 18, b"\xff" * 6, "past the limit"),
        (Id.IMAGE, 200, b"\xff" * 8, "past the limit"),
        (Id.HEADER, 2, b"\xff" * 4, "past the limit"),
        (Id.DICOM, 2, b"\xff" * 4, "past the limit"),
    ],
)
def test_claims_past_a_limit_are_refused_unread(kind, offset, patch, cause):
    values = {Id.ACQUISITION: make_readout(), Id.IMAGE: Image(np.ones((1, 1, 2, 2))), Id.DICOM: ("a", b"b")}
    content = bytearray(ours(kind, values.get(kind, "text")))
    content[offset : offset + len(patch)] = patch
    with pytest.raises(InputError, match=cause):
        decoder(content).next()


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (Id.ACQUISITION, make_readout(0, 65536)),
        (Id.ACQUISITION, replace(make_readout(), counters=(65536,) * 17)),
        (Id.IMAGE, Image(np.zeros((1, 1, 1, 65536), "<u2"))),
    ],
)
def test_what_mrd_cannot_hold_is_refused(kind, value):
    with pytest.raises(InputError, match="MRD"):
        encode(kind, value)


SCANS = {
    "mixed": [make_readout(3, 6), make_readout(0, 9), make_readout(2, 4), make_readout(0, 1)],
    "alike": [make_readout(0)] * 3,
    "one": [make_readout()],
    "none": [],
}


@pytest.mark.parametrize("scan", SCANS)
def test_ismrmrd_reads_our_files(scan, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "BATCH_BYTES", 1000)
    readouts = SCANS[scan]
    files.write_stream(tmp_path / "scan.mrd", ex.HEADER, iter(readouts))
    files.write_hdf5(tmp_path / "scan.h5", ex.HEADER, iter(readouts))
    with (tmp_path / "scan.mrd").open("rb") as file:
        header, *streamed = ProtocolDeserializer(file).deserialize()
    with ismrmrd.Dataset(str(tmp_path / "scan.h5"), create_if_needed=False) as file:
        assert ismrmrd.xsd.CreateFromDocument(file.read_xml_header()) == header
        stored = [file.read_acquisition(n) for n in range(file.number_of_acquisitions())]
    assert header.subjectInformation.patientName == "Phantom^Braino"
    for readout, *found in zip(readouts, streamed, stored, strict=True):
        for peer in found:
            assert_same_peer(peer, make_peer(readout))


def test_rows_that_ismrmrd_stores_unpack(tmp_path):
    with ismrmrd.Dataset(str(tmp_path / "scan.h5")) as file:
        file.write_xml_header(format_header(ex.HEADER).encode())
        for readout in SCANS["mixed"]:
            file.append_acquisition(make_peer(readout))
    with h5py.File(tmp_path / "scan.h5") as file:
        assert parse_header(file["dataset/xml"][0].decode()) == ex.HEADER
        for row, readout in zip(file["dataset/data"][:], SCANS["mixed"], strict=True):
            data = row["data"].view("<c8").reshape(readout.shape)
            assert_same_readout(acquisition.unpack(row["head"].tobytes(), row["traj"], data), readout)
