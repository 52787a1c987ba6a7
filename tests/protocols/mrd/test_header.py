"""MRD headers against the schema and the ismrmrd package."""

import subprocess
from dataclasses import replace
from pathlib import Path

import ismrmrd
import numpy as np
import pytest

from protocols.mrd.header import format_header, parse_header
from recon_core.errors import InputError
from recon_core.model.header import Header
from tests.protocols import examples as ex
from tests.support.data import tool

SCHEMA = Path("/usr/share/ismrmrd/schema/ismrmrd.xsd")
EXACT = {
    "full": ex.HEADER,
    "empty": Header(0.0),
    "31P": replace(
        ex.HEADER, nucleus="31P", slices=3, reference_matrix=(2, 2, 1), trajectory="epi", notes=("a", "b"),
        parameters={"MrsinodeFormat": 1, "SamplesPerEcho": 16, "CentrePpm": -2.5, "Text": "1"},
    ),
    "no position": replace(ex.HEADER, exam=replace(ex.EXAM, patient_position="", accession_number="42")),
    "non-ASCII": replace(ex.HEADER, exam=ex.exam_of("Müller <&> 山田")),
    "numpy": replace(ex.HEADER, parameters={"Long": np.int64(3), "Double": np.float32(0.5)}),
}  # fmt: skip
ALTERED = {
    **{f"{kind} text": replace(ex.HEADER, exam=ex.exam_of(t)) for kind, t in ex.AWKWARD_TEXT.items()},
    "outside the schema": replace(ex.HEADER, trajectory="rings", parameters={"A": 2**70, "B": float("inf")}),
}
HEADERS = EXACT | ALTERED


@pytest.mark.parametrize("kind", HEADERS)
def test_headers_follow_the_schema(kind):
    command = [tool("xmllint"), "--noout", "--schema", str(SCHEMA), "-"]
    if not SCHEMA.exists():
        pytest.skip("ismrmrd-schema is not installed")
    result = subprocess.run(command, input=format_header(HEADERS[kind]), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("kind", HEADERS)
def test_ismrmrd_reads_ours_and_we_read_its(kind):
    header = HEADERS[kind]
    text = format_header(header)
    peer = ismrmrd.xsd.CreateFromDocument(text)
    space = peer.encoding[0].reconSpace
    assert peer.experimentalConditions.H1resonanceFrequency_Hz == header.frequency_hz
    assert (space.matrixSize.x, space.matrixSize.y, space.matrixSize.z) == header.matrix
    assert (space.fieldOfView_mm.x, space.fieldOfView_mm.y, space.fieldOfView_mm.z) == header.fov_mm
    assert parse_header(ismrmrd.xsd.ToXML(peer, "utf-8")) == parse_header(text)


@pytest.mark.parametrize("kind", EXACT)
def test_round_trip(kind):
    assert parse_header(format_header(EXACT[kind])) == EXACT[kind]


def test_a_senders_quirks_are_accepted():
    text = format_header(ex.HEADER).replace("<encoding>", "<future>1</future><encoding>")
    assert parse_header("\ufeff" + text.replace("2.89", "2,89") + "\0") == ex.HEADER


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("</ismrmrdHeader>", "", "not valid XML"),
        ("ismrmrdHeader", "other", "no ismrmrdHeader"),
        ("encoding>", "unknown>", "no encoding"),
        ("<x>5</x>", "<x>five</x>", "must be a number"),
        ("<x>5</x>", "<x>nan</x>", "must be a number"),
        ("<value>31P", "<value>99Zz", "Unknown nucleus"),
        ("<value>1</value>", "<value>2</value>", "newer mrsinode"),
        ("<ismrmrdHeader", '<!DOCTYPE a [<!ENTITY b "c">]><ismrmrdHeader', "entities"),
    ],
)
def test_bad_headers_are_refused(old, new, cause):
    with pytest.raises(InputError, match=cause):
        parse_header(format_header(EXACT["31P"]).replace(old, new))
