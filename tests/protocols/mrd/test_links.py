"""What ties a scan to its examination: IDs and coil labels in the header, origins in readouts and images."""

import subprocess
from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

import mrsinode
from protocols.mrd import acquisition, image
from protocols.mrd.files import write_stream
from protocols.mrd.header import format_header, parse_header
from readers.scans import open_scan
from readers.source import ReadOptions
from recon_core.model.header import Exam
from recon_core.model.readout import Readout
from tests.protocols import examples as ex
from tests.support.data import real, tool

LINKS = {
    "measurement_id": "4711_815_162_34",
    "noise_id": "4711_815_162_30",
    "coil_labels": "Zeb:1:H1\nZeb:1:H2",
}
LINKED = ex.HEADER.having(**LINKS)
ORIGIN = (0xFFFFFFF0, 11, 12, 13, 0.5, -1.5, -1270.25)
READOUT = Readout(np.ones((2, 8), np.complex64), 1e-3, time_stamp=99, origin=ORIGIN)


@pytest.mark.parametrize(
    "exam", [ex.EXAM, replace(ex.EXAM, patient_position=""), Exam(patient_position="HFS"), Exam()]
)
def test_links_round_trip_within_the_schema(exam):
    header = replace(LINKED, exam=exam)
    text = format_header(header)
    assert parse_header(text) == header
    command = [tool("xmllint"), "--noout", "--schema", "/usr/share/ismrmrd/schema/ismrmrd.xsd", "-"]
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_links_are_where_the_ismrmrd_package_looks():
    peer = ismrmrd.xsd.CreateFromDocument(format_header(LINKED))
    (dependency,) = peer.measurementInformation.measurementDependency
    assert peer.measurementInformation.measurementID == LINKS["measurement_id"]
    assert (dependency.dependencyType, dependency.measurementID) == ("Noise", LINKS["noise_id"])
    labels = [(coil.coilNumber, coil.coilName) for coil in peer.acquisitionSystemInformation.coilLabel]
    assert labels == [(0, "Zeb:1:H1"), (1, "Zeb:1:H2")]


def test_a_converters_links_are_read():
    with open_scan(real("mrd/press-ve11-phantom.h5"), ReadOptions()) as source:
        header = source.header
    assert (header.measurement_id[-4:], header.noise_id[-4:]) == ("_381", "_377")
    assert len(set(header.coil_labels.splitlines())) == 34


def test_stated_repeats_beat_the_limits():
    limit = "<average><maximum>7</maximum></average></encodingLimits>"
    found = [
        parse_header(format_header(header).replace("</encodingLimits>", limit)).announced_repeats
        for header in (ex.HEADER, ex.HEADER.having(announced_repeats=2))
    ]
    assert found == [8, 2]


@pytest.mark.parametrize("anonymize", [False, True])
def test_convert_keeps_links_and_origins_unless_it_anonymizes(anonymize, tmp_path):
    write_stream(tmp_path / "a.mrd", LINKED, [READOUT])
    mrsinode.convert(tmp_path / "a.mrd", tmp_path / "b.mrd", anonymize=anonymize)
    with open_scan(tmp_path / "b.mrd", ReadOptions()) as source:
        (readout,), links = source.readouts(), {name: getattr(source.header, name) for name in LINKS}
    assert links == (dict.fromkeys(LINKS, "") if anonymize else LINKS)
    assert (readout.origin, readout.time_stamp) == (((0,) * 7, 0) if anonymize else (ORIGIN, 99))
    written = (tmp_path / "b.mrd").read_bytes()
    assert (b"4711_815" in written, b"Zeb:" in written) == (not anonymize,) * 2


def origin_of(head):
    return (head.measurement_uid, *head.physiology_time_stamp, *head.patient_table_position)


def test_a_readouts_origin_is_in_the_packages_fields():
    head, trajectory, _ = acquisition.pack(READOUT)
    peer = ismrmrd.AcquisitionHeader.from_buffer_copy(head)
    assert (origin_of(peer), peer.acquisition_time_stamp) == (ORIGIN, 99)
    assert acquisition.unpack(bytes(peer), trajectory, READOUT.data).origin == ORIGIN


def test_an_images_origin_is_in_the_packages_fields():
    picture = image.Image(np.ones((1, 1, 2, 3), "<f4"), time_stamp=99, origin=ORIGIN)
    peer = ismrmrd.ImageHeader.from_buffer_copy(image.pack(picture)[0])
    assert (origin_of(peer), peer.acquisition_time_stamp) == (ORIGIN, 99)
    again = image.unpack(bytes(peer), "", picture.data)
    assert (again.origin, again.time_stamp) == (ORIGIN, 99)
