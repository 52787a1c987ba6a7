"""MRD files, our own and those of the ismrmrd package."""

import h5py
import ismrmrd
import numpy as np
import pytest

from protocols.mrd.files import write_hdf5, write_stream
from readers.scans import open_scan
from readers.source import ReadOptions
from recon_core.errors import InputError
from recon_core.model.readout import COUNTER
from tests.support.data import real
from tests.support.twix_csi import complex_noise

SPACE = "<matrixSize><x>4</x><y>6</y><z>1</z></matrixSize>"
SPACE += "<fieldOfView_mm><x>240</x><y>180</y><z>15</z></fieldOfView_mm>"
XML = f"""<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<experimentalConditions><H1resonanceFrequency_Hz>49894693</H1resonanceFrequency_Hz></experimentalConditions>
<encoding><encodedSpace>{SPACE}</encodedSpace><reconSpace>{SPACE}</reconSpace><encodingLimits/>
<trajectory>cartesian</trajectory></encoding><userParameters><userParameterString>
<name>Nucleus</name><value>31P</value></userParameterString></userParameters></ismrmrdHeader>"""


def acquisitions(count=9):
    made = []
    for i in range(count):
        k = complex_noise((16 + i, 2 + i % 2), i).real.copy() if i else None
        made.append(ismrmrd.Acquisition.from_array(complex_noise((3, 16 + i), i), k, sample_time_us=166.7))
        made[-1].idx.segment, made[-1].discard_pre = i, 2
        made[-1].position[:], made[-1].read_dir[:] = (1, 2, 3), (0, 1, 0)
    made[0].set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    made[1].set_flag(ismrmrd.ACQ_IS_PHASECORR_DATA)
    return made


def their_hdf5(path, written, group="dataset"):
    dataset = ismrmrd.Dataset(str(path), group)
    dataset.write_xml_header(XML)
    for acquisition in written:
        dataset.append_acquisition(acquisition)
    dataset.close()
    return path


def their_stream(path, written):
    with path.open("wb") as file, ismrmrd.ProtocolSerializer(file) as serializer:
        serializer.serialize(ismrmrd.xsd.CreateFromDocument(XML))
        serializer.serialize("a remark")
        serializer.serialize(ismrmrd.Waveform.from_array(np.ones((2, 5), np.uint32)))
        for acquisition in written:
            serializer.serialize(acquisition)
    return path


@pytest.mark.parametrize("write", [their_hdf5, their_stream])
def test_files_of_the_ismrmrd_package(tmp_path, write):
    written = acquisitions()
    with open_scan(write(tmp_path / "scan.dat", written)) as source:
        header, readouts = source.header, list(source.readouts())
        for i, (readout, acquisition) in enumerate(zip(readouts, written, strict=True)):
            np.testing.assert_array_equal(readout.data, acquisition.data)
            np.testing.assert_array_equal(readout.k, acquisition.traj if i else None)
            assert (readout.counters[COUNTER["segment"]], readout.discard) == (i, (2, 0))
            assert readout.placement[:6] == (1, 2, 3, 0, 1, 0)
            assert readout.dwell_s == pytest.approx(166.7e-6, rel=1e-12)
    assert [r.role for r in readouts[:3]] == ["noise", "water", "signal"]
    assert (header.matrix, header.fov_mm, header.nucleus) == ((4, 6, 1), (240, 180, 15), "31P")
    assert (header.frequency_hz, header.notes) == (49894693, ())


@pytest.mark.parametrize("write", [write_hdf5, write_stream])
@pytest.mark.parametrize("name", ["press-ve11-phantom.twix", "slaser-vb17-water.dat", "imaging-ve11.dat"])
def test_conversion_loses_nothing(tmp_path, write, name):
    with open_scan(real(f"siemens/{name}")) as twix:
        write(tmp_path / "scan", twix.header, twix.readouts())
        with open_scan(tmp_path / "scan") as converted:
            assert converted.header == twix.header
            for ours, theirs in zip(converted.readouts(), twix.readouts(), strict=True):
                np.testing.assert_array_equal(ours.data, theirs.data)
                for field in ("flags", "counters", "discard", "placement", "user_int", "time_stamp"):
                    assert getattr(ours, field) == getattr(theirs, field)


@pytest.mark.parametrize("config", [b"\1\0" + b"csi".ljust(1024, b"\0"), b"\2\0\4\0\0\0<a/>"])
def test_a_stream_may_begin_with_its_config(tmp_path, config):
    path = their_stream(tmp_path / "scan.mrd", acquisitions())
    path.write_bytes(config + path.read_bytes())
    with open_scan(path) as source:
        assert source.count == 9


@pytest.mark.parametrize(("cut", "tail", "count"), [(2, b"", 9), (3, b"", 8), (2, b"\x63\x63junk", 9)])
def test_a_broken_stream_gives_its_whole_readouts(tmp_path, cut, tail, count):
    path = their_stream(tmp_path / "scan.mrd", acquisitions())
    path.write_bytes(path.read_bytes()[:-cut] + tail)
    with open_scan(path) as source:
        assert len([r.data for r in source.readouts()]) == count
        assert source.header.parameters["Partial"] == 1


def test_groups_are_measurements(tmp_path):
    path = their_hdf5(their_hdf5(tmp_path / "scan.h5", acquisitions(3), "noise"), acquisitions(5))
    for number, count in ((None, 5), (2, 3)):
        with open_scan(path, ReadOptions(measurement=number)) as source:
            assert (source.count, source.details["measurements"]) == (count, ["dataset", "noise"])
    for number in (0, 3):
        with pytest.raises(InputError, match=f"no measurement {number}"):
            open_scan(path, ReadOptions(measurement=number))


def test_refusals(tmp_path):
    path = their_hdf5(tmp_path / "scan.h5", acquisitions())
    with h5py.File(path, "r+") as file:
        row = file["dataset/data"][4:5]
        row["head"]["number_of_samples"] += 1
        file["dataset/data"][4:5] = row
    with open_scan(path) as source, pytest.raises(InputError, match="Readout 4"):
        list(source.readouts())
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match=r"scan\.h5.*damaged"):
        open_scan(path)
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="no MRD group"):
        open_scan(path)
    with pytest.raises(InputError, match="no whole readout"):
        open_scan(their_stream(path, []))
