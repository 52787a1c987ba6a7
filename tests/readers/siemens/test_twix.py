"""The TWIX reader on synthetic files."""

import numpy as np
import pytest

from readers.scans import open_scan
from readers.source import ReadOptions
from recon_core.errors import InputError
from recon_core.model.readout import COUNTER
from tests.support import twix
from tests.support.twix import PLAIN, SLICE, Line, Measurement, vector_keys, write_twix
from tests.support.twix_csi import (
    complex_noise,
    csi_lines,
    csi_measurement,
    elliptical,
    noise_lines,
    phantom,
    weighted,
)

SHAPE = (4, 6, 1)
versions = pytest.mark.parametrize("version", ["vb", "ve"])


def scan(version="ve", keys=None, shape=SHAPE, **options):
    return csi_measurement(shape, csi_lines(phantom(shape), version, **options), keys)


def read(path, **options):
    with open_scan(path, ReadOptions(**options)) as source:
        readouts = list(source.readouts())
        assert len([r.data for r in readouts]) == source.count
        return source.header, readouts


@versions
def test_samples_counters_and_roles_come_in_time_order(tmp_path, version):
    measurement = scan(version)
    counted = Line(complex_noise((2, 64)), dict(zip(twix.COUNTERS, range(1, 15), strict=True)), twix.FEEDBACK)
    water = Line(complex_noise((2, 64), 1), mask=twix.PHASE_CORRECTION)
    lines = [*noise_lines(1), counted, water, *measurement.lines]
    measurement.lines = [b"\xff" * 77, *lines[:5], b"physiology" * 40, *lines[5:]]
    path = write_twix(tmp_path / "any name.h5", measurement, version=version)
    path.write_bytes(path.read_bytes() + b"\xab" * 700)
    header, readouts = read(path)
    for line, readout in zip(lines, readouts, strict=True):
        np.testing.assert_array_equal(readout.data, line.data.astype(np.complex64))
    assert [r.role for r in readouts[:4]] == ["noise", "auxiliary", "water", "signal"]
    assert readouts[1].counters[:14] == (1, 4, 2, 3, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14)
    assert (header.matrix, header.nucleus, header.notes) == (SHAPE, "31P", ())
    assert header.parameters["Layout"] == f"siemens-{version}"


@versions
@pytest.mark.parametrize("name", ["Müller^Zoë", "O'Neil {x} <b>", "1e5", "Müller".encode().decode("latin-1")])
def test_identity_stays_text(tmp_path, version, name):
    measurement = scan(version)
    measurement.exam["tPatientName"] = name
    exam = read(write_twix(tmp_path / "a.dat", measurement, version=version))[0].exam
    assert (exam.patient_name, exam.patient_id) == (name.replace("Ã¼", "ü"), "007")


@pytest.mark.parametrize("table_lengths", [True, False])
def test_noise_of_an_earlier_measurement_keeps_its_dwell_and_is_put_in_channel_order(tmp_path, table_lengths):
    noise = noise_lines(2, channel_ids=(9, 4))
    adjustment = Measurement({"sRXSPEC.alDwellTime[0]": 5000}, [*noise, Line(np.ones((2, 8)))], "AdjCoilSens")
    path = write_twix(tmp_path / "a.dat", adjustment, scan(channel_ids=(4, 9)), table_lengths=table_lengths)
    _, readouts = read(path)
    assert [r.role for r in readouts] == ["noise"] * 2 + ["signal"] * 24
    assert [r.dwell_s for r in readouts[1:3]] == pytest.approx([5e-6, 166.7e-6])
    np.testing.assert_array_equal(readouts[1].data, noise[1].data[::-1])
    with open_scan(path) as source:
        assert source.details == {"measurements": ["AdjCoilSens", "csi"], "measurement": 2}
    assert len(read(path, measurement=1)[1]) == 3
    with pytest.raises(InputError, match="no measurement 3"):
        read(path, measurement=3)


def test_noise_from_other_channels_is_left_out_with_a_note(tmp_path):
    adjustment = Measurement(PLAIN, noise_lines(channel_ids=(0, 5)))
    header, readouts = read(write_twix(tmp_path / "a.dat", adjustment, scan()))
    assert {r.role for r in readouts} == {"signal"}
    assert "other channels" in header.notes[0]


@versions
def test_a_file_cut_anywhere_gives_its_whole_readouts_or_a_refusal(tmp_path, version):
    measurement = scan(version, shape=(2, 2, 1))
    whole = write_twix(tmp_path / "whole.dat", measurement, version=version).read_bytes()
    ends = [whole.index(line.data[-1].astype("<c8").tobytes()) + 8 * 64 for line in measurement.lines]
    path = tmp_path / "cut.dat"
    for size in [*range(0, ends[-1], 211), *ends, *(end - 1 for end in ends)]:
        path.write_bytes(whole[:size])
        if count := sum(end <= size for end in ends):
            header, readouts = read(path)
            assert (len(readouts), header.parameters["Partial"]) == (count, 1)
        else:
            with pytest.raises(InputError, match=r"cut\.dat"):
                read(path)


@versions
def test_corrupt_bytes_give_readouts_or_a_refusal(tmp_path, version):
    whole = write_twix(tmp_path / "a.dat", scan(version, shape=(2, 1, 1)), version=version).read_bytes()
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(100):
        content = np.frombuffer(whole, np.uint8).copy()
        content[rng.integers(-5000, 40, 20)] = rng.choice([0, 57, 255], 20)
        (tmp_path / "a.dat").write_bytes(content)
        try:
            outcomes.add(len(read(tmp_path / "a.dat")[1]))
        except InputError:
            outcomes.add("refused")
    assert {2, "refused"} <= outcomes


@versions
@pytest.mark.parametrize(("sampling", "repeats"), [(1, None), (2, elliptical(SHAPE)), (4, weighted)])
def test_a_stopped_scan_is_partial_despite_its_end_marker(tmp_path, version, sampling, repeats):
    lines = csi_lines(phantom(SHAPE), version, repeats=repeats)
    for kept, partial in ((lines, False), (lines[:-2], True), (lines[:1], True)):
        measurement = csi_measurement(SHAPE, kept, {"sSpecPara.lPhaseEncodingType": sampling}, closed=False)
        header, _ = read(write_twix(tmp_path / "a.dat", measurement, version=version))
        assert ("Partial" in header.parameters) == partial


def test_a_stopped_single_voxel_scan_says_what_was_expected(tmp_path):
    lines = [Line(np.ones((1, 64)), {"Ave": i}, twix.LAST_IN_SLICE) for i in range(3)]
    keys = {"tSequenceFileName": '"svs_se"', "lAverages": 8}
    header, _ = read(write_twix(tmp_path / "a.dat", Measurement(PLAIN | keys, lines)))
    assert header.matrix == (1, 1, 1)
    assert "3 of 8 expected" in header.notes[0]


def test_a_3d_scan_stopped_in_its_first_partition_stays_3d(tmp_path):
    measurement = scan(shape=(4, 2, 4))
    measurement.lines = measurement.lines[:8]
    header, _ = read(write_twix(tmp_path / "a.dat", measurement))
    assert (header.matrix, header.parameters["Partial"]) == ((4, 2, 4), 1)


def test_encodes_in_other_counters_do_not_pass_for_a_single_voxel(tmp_path):
    measurement = scan(keys={"tSequenceFileName": '"my_sequence"'}, names=("Ida", "Idb", "Par"))
    header, _ = read(write_twix(tmp_path / "a.dat", measurement))
    assert (header.matrix, header.fov_mm) == (SHAPE, (240, 180, 40))


def test_a_2d_scan_ignores_stale_partitions(tmp_path):
    assert read(write_twix(tmp_path / "a.dat", scan(keys={"sKSpace.lPartitions": 8})))[0].matrix == SHAPE


@versions
@pytest.mark.parametrize("marks", [{"cut_off": (3, 5)}, {"free": (3, 0, 0, 0)}])
def test_extra_samples_are_marked(tmp_path, version, marks):
    measurement = csi_measurement(SHAPE, csi_lines(phantom(SHAPE, 72), version, **marks))
    header, readouts = read(write_twix(tmp_path / "a.dat", measurement, version=version))
    assert (readouts[0].discard, header.number("ReadoutOSFactor")) == ((3, 5), 2)


def test_slices_are_matched_by_position_and_the_table_offset_is_added_once(tmp_path):
    keys, lines = {"sSliceArray.lSize": 3, "lScanRegionPosTra": -100}, []
    for i in range(3):
        prefix = f"sSliceArray.asSlice[{i}]"
        keys |= {key.replace(SLICE, prefix): value for key, value in PLAIN.items() if SLICE in key}
        keys |= vector_keys(f"{prefix}.sPosition.d", (1, 2, 50 * i))
    for counter, i in enumerate((0, 2, 1)):
        lines += csi_lines(phantom((2, 2, 1)), counters={"Sli": counter}, position=(1, 2, 50 * i))
    header, readouts = read(write_twix(tmp_path / "a.dat", csi_measurement((2, 2, 1), lines, keys)))
    centres = {r.counters[COUNTER["slice"]]: r.placement[:3] for r in readouts}
    assert (header.slices, centres) == (3, {0: (1, 2, -100), 1: (1, 2, 0), 2: (1, 2, -50)})


def test_missing_constants_are_asked_for_and_can_be_given(tmp_path):
    absent = [key for key in PLAIN if key.startswith(("sRXSPEC", "sTXSPEC"))]
    path = write_twix(tmp_path / "a.dat", scan(keys=dict.fromkeys(absent)))
    with pytest.raises(InputError, match="--dwell-us"):
        read(path)
    header, _ = read(path, dwell_us=250)
    assert "no nucleus" in header.notes[0]
    with pytest.raises(InputError, match="--frequency-mhz"):
        header.require_spectroscopy()
    header, readouts = read(path, dwell_us=250, frequency_mhz=32.1, nucleus="c13")
    assert (header.nucleus, header.notes) == ("13C", ())
    assert (header.frequency_hz, readouts[0].dwell_s) == pytest.approx((32.1e6, 250e-6))
    with pytest.raises(InputError, match="positive"):
        read(path, dwell_us=float("nan"))


@pytest.mark.parametrize(
    "keys", [{"sSpecPara.lPhaseEncodingType": 8}, {"sKSpace.ucTrajectory": 4}, {"sSpecPara.lVectorSize": 128}]
)
def test_unknown_encodings_are_marked(tmp_path, keys):
    assert "UnknownEncoding" in read(write_twix(tmp_path / "a.dat", scan(keys=keys)))[0].parameters


@pytest.mark.parametrize("content", [b"", b"just some text, not a scan", bytes(4000), b"\x89HDF" + bytes(99)])
def test_other_files_are_refused_by_name(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    for path in (tmp_path / "a", tmp_path / "absent", tmp_path):
        with pytest.raises(InputError) as refusal:
            open_scan(path)
        assert str(refusal.value).startswith(f"{path}: ")
        assert "\n" not in str(refusal.value)
