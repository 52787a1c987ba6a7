"""Our writer of spectroscopy objects, against pydicom's."""

import io
from dataclasses import replace

import numpy as np
import pydicom
import pytest

from protocols.dicom.common import Study, as_dataset, to_bytes
from protocols.dicom.spectroscopy import spectroscopy_attributes
from recon_core.model.geometry import Grid
from recon_core.model.header import Exam, Header
from recon_core.model.spectra import Compartments, Spectra

GRID = Grid(
    (3, 2, 4), (90.0, 70.0, 41.0), (3.3, -7.0, 11.0), np.array([[2, 1, 2], [-2, 2, 1], [1, 2, -2]]) / 3
)
DATA = np.random.default_rng(0).normal(size=(1, *GRID.shape, 10)).view(complex)
VOXELS = Spectra(DATA, 5e-4, 123.2e6, "1H", 4.65, GRID, "csi", first_order_deg=3.0, steps=("Hann filter",))
PARTS = Compartments((0, 1), ("other", "Läsion \\ 2"), np.arange(GRID.size).reshape(GRID.shape) % 2, GRID)
NAMED = Exam(
    "Müller^Zoë=山田^太郎", "odd", "19700102", "F", "1.2.3", referring_physician="Ng", body_part="head"
)
HEADERS = [
    Header(123.2e6),
    Header(123.2e6, exam=NAMED, echo_time_ms=30, repetition_time_ms=1500.5).having(series_number=7),
    Header(123.2e6, exam=Exam("A^^=", "\udcff\n", referring_physician="==")).having(partial=True),
]


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("spectra", [VOXELS, replace(VOXELS, data=DATA[:, 0, 0, :2], compartments=PARTS)])
def test_the_bytes_are_those_that_pydicom_writes(header, spectra):
    objects = [attributes for _, attributes in spectroscopy_attributes(Study(header), spectra)]
    assert [to_bytes(own) for own in objects] == [to_bytes(as_dataset(own)) for own in objects] != []


def test_none_is_an_empty_value_and_a_tuple_is_several():
    (_, attributes), *_ = spectroscopy_attributes(Study(HEADERS[0]), VOXELS)
    attributes.ProtocolName, attributes.SoftwareVersions = None, ("a", "b")
    read = pydicom.dcmread(io.BytesIO(to_bytes(attributes)))
    assert (read.ProtocolName, read.SoftwareVersions) == ("", ["a", "b"])
