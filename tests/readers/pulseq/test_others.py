"""Sequences that mrsinode did not write. pypulseq gives their signal's k and times."""

import re

import numpy as np
import pypulseq as pp
import pytest

import mrsinode
from gadgets.quantify.lcm.sequence import as_played, timed
from gadgets.quantify.settings import FitSettings
from readers.scans import open_scan
from readers.source import ReadOptions
from recon_core.lcm.density import Sequence, lines
from recon_core.lcm.spins import Spins
from recon_core.model.header import Header
from tests.support import pulseq as q
from tests.support.pulseq import adc, add, hard, label, lobe, selective, steps, wait
from tests.support.twix import NOISE, PLAIN, Line, Measurement

SOURCES = [(-90, 60, 0, 2.0, 1.0), (30, 0, 0, 3.2, 0.5)]  # on voxels of 4 × 3
ON_8_BY_4 = [(-75, 22.5, 0, 2.0, 1.0), (45, -67.5, 0, 3.2, 0.5)]
CENTRAL = [(0, 0, 0, 2.0, 1.0)]


def assert_in_place(spectra, sources, tolerance=0.03):
    """Each at its place and shift, with its amplitude and with the phase that all have at t = 0."""
    places, sizes = zip(*(q.found(spectra, ppm) for *_, ppm, _ in sources), strict=True)
    np.testing.assert_allclose(places, np.array(sources)[:, :3], atol=0.01)
    np.testing.assert_allclose(np.array(sizes) / sizes[0], np.array(sources)[:, 4], atol=tolerance)


def said(result, words):
    return any(words in warning for warning in result.warnings)


def header_of(sequence, folder, old=False):
    signature = q.saved(sequence, folder / "a.seq", old)
    blocks = map(sequence.get_block, sequence.block_events)
    readouts = [np.ones((1, int(block.adc.num_samples))) for block in blocks if block.adc]
    with open_scan(q.write_scan(folder / "a.dat", signature, readouts), ReadOptions(seq=folder)) as source:
        return source.header, list(source.readouts())


@pytest.mark.parametrize(
    ("old", "segments", "phases"),
    [(False, 1, [(0, 0), (180, 180)]), (True, 4, [(0, 0), (180, 0)]), (False, 2, [(0, 0), (90, 0)])],
)
def test_csi_without_labels(old, segments, phases, tmp_path):
    scan, seq = q.scanned(q.csi(phases=phases), tmp_path, SOURCES, old=old, segments=segments)
    result = mrsinode.recon(scan, seq=seq)
    assert_in_place(result.spectra, SOURCES)
    assert result.summary["quality"]["repeats"] == [2, 2]
    assert len(result.warnings) == said(result, "does not follow") == (phases[1][0] != phases[1][1])
    facts = mrsinode.info(scan, seq=seq)
    assert (facts["echo_time_ms"], facts["repetition_time_ms"], facts["matrix"]) == (1.35, 500, [4, 3, 1])


def test_a_stopped_scan_is_partial_and_a_second_pass_is_averaged(tmp_path):
    signature, readouts = q.saved(sequence := q.csi(), tmp_path / "a.seq"), q.signals(sequence, SOURCES)
    stopped = mrsinode.recon(q.write_scan(tmp_path / "a.dat", signature, readouts[:9], 2), seq=tmp_path)
    assert stopped.summary["status"] == "partial" and said(stopped, "9 of the sequence's 12")
    twice = mrsinode.recon(q.write_scan(tmp_path / "b.dat", signature, readouts * 2), seq=tmp_path)
    assert (
        twice.summary["quality"]["repeats"] == [2, 2] and said(twice, "2 times") and len(twice.warnings) == 1
    )


def test_a_scan_without_a_signature_is_judged_by_its_readouts(tmp_path):
    q.saved(sequence := q.csi(), seq := tmp_path / "a.seq")
    readouts = q.signals(sequence, SOURCES)
    result = mrsinode.recon(scan := q.write_scan(tmp_path / "a.dat", "", readouts), seq=seq)
    assert_in_place(result.spectra, SOURCES)
    assert said(result, "records no signature")
    with pytest.raises(mrsinode.InputError, match="give --seq its file"):
        mrsinode.recon(scan, seq=tmp_path)
    for wrong, words in ((readouts * 2, "more readouts"), ([r[:, :60] for r in readouts], "has 60 samples")):
        with pytest.raises(mrsinode.InputError, match=words):
            mrsinode.recon(q.write_scan(tmp_path / "b.dat", "", wrong), seq=seq)


def test_labels_give_loops_only_where_they_do_not_encode_and_earlier_noise_is_not_counted(tmp_path):
    sequence = q.new(fov=None)
    for repetition in range(2):
        for kx, ky in np.argwhere(np.ones((4, 3))) - [2, 1]:
            labels = label("PHS", int(kx + 2)), label("REP", repetition)
            add(sequence, hard(40), steps(kx, ky), (adc(), *labels), wait(0.1))
    noise = Measurement(PLAIN, [Line(np.random.default_rng(0).normal(size=(1, 512)) + 0j, mask=NOISE)])
    scan, seq = q.scanned(sequence, tmp_path, SOURCES, before=[noise], keys=q.fov_keys(200, 200, 10))
    result = mrsinode.recon(scan, seq=seq)
    assert [(loop.name, loop.values) for loop in result.spectra.dimensions] == [("repetition", (0, 1))]
    assert_in_place(result.spectra, SOURCES)
    assert said(result, "240 × 180 mm") and mrsinode.info(scan, seq=seq)["readouts"] == {
        "noise": 1,
        "signal": 24,
    }


def test_encoding_z_warns_and_so_does_a_scaled_gradient(tmp_path):
    sequence, sources = q.new(), [(0, 0, 15, 2.0, 1.0), (0, 0, -5, 3.2, 0.5)]
    for kz in range(-2, 2):
        add(sequence, hard(40), steps(kz=kz), adc(), wait(0.1))
    keys = {f"sWipMemBlock.adFree[{n}]": share for n, share in ((1, 100), (3, 100))}
    scan, seq = q.scanned(sequence, tmp_path, sources, keys=keys)
    result = mrsinode.recon(scan, seq=seq)
    assert_in_place(result.spectra, sources)
    assert said(result, "z axis has not been confirmed") and said(result, "100, 0 and 100%")


def test_slices_lie_where_their_frequencies_select(tmp_path):
    sequence = q.new((0.24, 0.18, 0.01))
    for z_m in (0.02, -0.02, 0):
        pulse, gradient, back = selective(30, "z", 0.01)
        pulse.freq_offset = gradient.amplitude * z_m
        add(sequence, (pulse, gradient), back, adc(), wait(0.1))
    header, readouts = header_of(sequence, tmp_path)
    along = [q.AXES[2] @ (readout.placement[:3] - q.CENTRE_MM) for readout in readouts]
    np.testing.assert_allclose(along, [20, -20, 0], atol=0.01)
    assert header.slices == 3 and "3 slices were placed" in header.notes[0]


def suppression():
    pulses = (hard(flip, "saturation", duration=0.01) for flip in (89, 83, 161))
    return [block for pulse, axis in zip(pulses, "xyz", strict=True) for block in (pulse, lobe(axis, 900))]


def refocusing(axis, size_m=0.03, adiabatic=False):
    pulse, gradient, _ = selective(180, axis, size_m, "refocusing")
    if adiabatic:
        times = np.linspace(-1, 1, 200)
        sech = np.cosh(5.3 * times) ** (-1 - 1j * 3)
        pulse.signal, gradient.amplitude = 3000 * sech, 5060 / size_m
    return lobe(axis, 700), (pulse, gradient), lobe(axis, 700)


def excitation(size_m=0.02):
    pulse, gradient, back = selective(90, "x", size_m)
    return (pulse, gradient), back


def times_ms(sequence):
    with q.quietly():
        _, _, excitations, refocusings, _ = sequence.calculate_kspace()
    return 1e3 * (np.array(refocusings) - excitations[-1])


@pytest.mark.parametrize("old", [False, True])
def test_press_with_dummies_and_unlabelled_water(old, tmp_path):
    sequence = q.new(fov=None)
    for before, readout in (
        (suppression(), wait(0.032)),
        *[(suppression(), adc())] * 2,
        ([wait(0.033)], adc()),
    ):
        echoes = (*refocusing("y"), wait(0.01), *refocusing("z", 0.04), wait(0.009))
        add(sequence, *before, *excitation(), *echoes, readout, wait(1))
    header, readouts = header_of(sequence, tmp_path, old)
    first, second = times_ms(sequence)[-2:]
    np.testing.assert_allclose(header.echo_intervals_ms, [2 * first, 2 * second - 4 * first], atol=1e-3)
    assert [readout.role for readout in readouts] == ["signal", "signal", "water"]
    assert header.localisation == "press" and not header.loops and not any(r.k.any() for r in readouts)
    x, y, z = np.divide(header.fov_mm, (20, 30, 40))  # a sinc refocuses less than its bandwidth
    assert x == pytest.approx(1, abs=0.1) and y == pytest.approx(z, abs=0.01) and 0.6 < y < 1
    assert any("does not state what its pulses are for" in note for note in header.notes) == old


def test_a_hard_pulse_before_the_first_shot_does_not_make_the_others_water(tmp_path):
    sequence = add(q.new(), hard(20), wait(0.05))
    for kx in range(-2, 2):
        add(sequence, hard(40), steps(kx), adc(), wait(0.1))
    header, readouts = header_of(sequence, tmp_path)
    assert {readout.role for readout in readouts} == {"signal"} and "taken as one scan" in header.notes[0]


def test_slaser_by_its_adiabatic_pulses_and_its_basis_by_their_times(tmp_path):
    sequence = add(q.new((0.02, 0.03, 0.03)), *suppression(), *excitation())
    for axis, gap_s in zip("yyzz", (3e-3, 1e-3, 1e-3, 1e-3), strict=True):
        add(sequence, *refocusing(axis, adiabatic=True), wait(gap_s))
    add(sequence, adc(512))
    scan, seq = q.scanned(sequence, tmp_path, [(0, 0, 0, 2.01, 1), (0, 0, 0, 3.03, 0.7)], old=True)
    result, t = mrsinode.recon(scan, seq=seq, fit="brain-lcm"), times_ms(sequence)
    echo_ms = 2 * (t[3] - t[2] + t[1] - t[0])
    assert result.summary["scan"]["echo_time_ms"] == pytest.approx(echo_ms, abs=0.02)
    assert f"sLASER, TE {echo_ms:.1f}"[:-1] in str(result.summary) and "echoes of " in str(result.summary)
    assert not said(result, "assumed") and not said(result, "simulated:")
    result.save(tmp_path / "out")
    later = mrsinode.fit(tmp_path / "out" / "spectra.nii", "brain-lcm")
    (timing,) = set(re.findall(r"echoes of [0-9. +]+ ms", str(result.summary)))
    assert timing in str(later.summary)


@pytest.mark.parametrize("old", [False, True])
def test_steam_is_told_from_a_fid_after_saturation_bands(old, tmp_path):
    x, y, z = (selective(90, axis, 0.02) for axis in "xyz")
    steam = add(
        q.new([0.02] * 3), x[:2], (x[2], y[2], wait(2e-3)), lobe("x", 800), y[:2], lobe("y", 1500),
        wait(0.01), z[:2], (z[2], wait(2e-3)), (lobe("x", 800), wait(1e-3)), wait(1e-3), adc(),
    )  # fmt: skip
    header, (readout,) = header_of(steam, tmp_path, old)
    length_ms = 1e3 * pp.calc_duration(*x[:2])
    assert header.localisation == "steam" and not any("dephased" in note for note in header.notes)
    assert (header.echo_time_ms, header.mixing_time_ms) == pytest.approx((2 * length_ms + 6, length_ms + 11))
    assert readout.user_float[0] == pytest.approx(1.25 - length_ms / 2, abs=1e-3)
    bands = add(q.new(), x[:2], lobe("x", 800), y[:2], lobe("y", 800), z[:2], z[2], adc())
    assert header_of(bands, tmp_path, old)[0].localisation == "fid"


def test_the_basis_follows_the_played_echoes_unless_a_setting_says_otherwise():
    header = Header(1e8).having(localisation="press", echo_intervals_ms=[36, 34])
    played, _ = as_played(FitSettings(), header, 70)
    pair = Spins((2.3, 2.45), {(0, 1): 14.0})
    ours, stated, usual = (
        lines(pair, own, 123.0)[1]
        for own in (played, *(Sequence("press", 0.07, te1) for te1 in (0.036, 0.012)))
    )
    assert np.allclose(ours, stated) and not np.allclose(ours, usual, atol=0.01)
    assert (
        as_played(FitSettings(first_echo_ms=12), header, 70) is as_played(FitSettings(), header, 90) is None
    )
    assert timed("steam", FitSettings(), 20, played_mixing_ms=33)[1] == "STEAM, TE 20 ms, TM 33 ms"


def test_editing_and_echo_times_are_kept_apart(tmp_path):
    edited, stepped = q.new([0.02] * 3), q.new([0.02] * 3)
    for hz, gap_s in [(-340, 0.01), (350, 0.02)] * 2:
        edit = hard(180, "other", duration=0.012, freq_offset=hz)
        add(edited, *excitation(), *refocusing("y"), edit, *refocusing("z"), edit, adc(), wait(1))
        add(stepped, *excitation(), *refocusing("y"), wait(gap_s), *refocusing("z"), adc(), wait(1))
    for sequence, edits in ((edited, 2), (stepped, 0)):
        header, readouts = header_of(sequence, tmp_path, old=True)
        assert [(r.counters[4], r.counters[2]) for r in readouts] == [(0, 0), (1, 0), (0, 1), (1, 1)]
        assert (header.localisation, header.editing_pulses) == ("press", edits)
    assert np.diff(header.loops["contrast"].steps["EchoTime"]) == pytest.approx(0.02)


def test_blips_and_their_unlabelled_reference(tmp_path):
    sequence = add(q.new(), hard(40), steps(), adc(128), wait(0.1))
    for kx, ky in np.argwhere(np.ones((8, 2))) * [1, 2] - [4, 2]:
        blip = lobe("y", 1 / q.FOV_M[1], 2e-4, delay=0.032)
        add(sequence, hard(40), steps(kx, ky), (adc(128), blip), wait(0.1))
    scan, seq = q.scanned(sequence, tmp_path, ON_8_BY_4)
    result = mrsinode.recon(scan, seq=seq, method="rapid")
    assert_in_place(result.spectra, ON_8_BY_4)
    assert said(result, "taken as the reference") and result.summary["constants"]["partitions"] == 2


def epsi(adc_for_each_echo, echoes=33):
    """Bipolar, with two temporal interleaves. A lobe takes 0.5 ms, of which 0.4 are flat."""
    sequence = q.new()
    forth, back = (
        pp.make_trapezoid(
            "x", flat_area=sign * 8 / q.FOV_M[0], flat_time=4e-4, rise_time=5e-5, system=q.SYSTEM
        )
        for sign in (1, -1)
    )
    corners = np.arange(echoes)[:, None] * 5e-4 + [5e-5, 4.5e-4]
    levels = np.repeat(forth.amplitude * (-1) ** np.arange(echoes), 2)
    train = pp.make_extended_trapezoid(
        "x", times=np.r_[0, corners.ravel(), echoes * 5e-4], amplitudes=np.r_[0, levels, 0], system=q.SYSTEM
    )
    for ky in range(-2, 2):
        for shift_s in (0, 5e-4):
            add(sequence, hard(40), steps(-forth.area / 2 * q.FOV_M[0], ky), wait(1e-4 + shift_s))
            if adc_for_each_echo:
                add(sequence, *(((forth, back)[n % 2], adc(8, 5e-5, delay=5e-5)) for n in range(echoes)))
            else:
                add(sequence, (train, adc(10 * echoes, 5e-5)))
            add(sequence, wait(0.1 - shift_s))
    return sequence


@pytest.mark.parametrize(("adc_for_each_echo", "period"), [(True, 8), (False, 20)])
def test_epsi(adc_for_each_echo, period, tmp_path):
    scan, seq = q.scanned(epsi(adc_for_each_echo), tmp_path, ON_8_BY_4)
    with open_scan(scan, ReadOptions(seq=seq)) as source:
        assert source.header.samples_per_echo == period
    spectra = mrsinode.recon(scan, seq=seq).spectra
    assert spectra.dwell_s == pytest.approx(5e-4)
    for *mm, ppm, _ in ON_8_BY_4:
        assert np.abs(q.found(spectra, ppm)[0] - mm).max() < 13


def test_spirals_that_repeat(tmp_path):
    sequence, t = q.new((0.24, 0.24, 0.04)), np.arange(101) / 100
    path = 4 / 0.24 * np.sin(np.pi * t) ** 2 * np.exp(4j * np.pi * t)
    for turn in np.exp(2j * np.pi * np.arange(6) / 6):
        waveform = np.tile(np.diff(path * turn) / 1e-5, 16)
        gradients = (
            pp.make_arbitrary_grad(axis, part, first=0, last=0, system=q.SYSTEM)
            for axis, part in zip("xy", (waveform.real, waveform.imag), strict=True)
        )
        add(sequence, hard(40), (*gradients, adc(800, 2e-5)), wait(0.1))
    sources = [(-75, 15, 0, 2.0, 1.0), (45, -45, 0, 3.2, 0.8)]
    scan, seq = q.scanned(sequence, tmp_path, sources, segments=4, keys=q.fov_keys(240, 240, 40))
    with open_scan(scan, ReadOptions(seq=seq)) as source, q.quietly():
        assert (source.header.samples_per_echo, source.header.matrix) == (50, (8, 8, 1))
        k = np.vstack([readout.k for readout in source.readouts()])
        np.testing.assert_allclose(k, sequence.calculate_kspace()[0].T * [0.24, -0.24, 0], atol=0.01)
    assert_in_place(mrsinode.recon(scan, seq=seq).spectra, sources, tolerance=0.15)


def test_a_water_scan_has_a_sequence_of_its_own(tmp_path):
    scan, seq = q.scanned(q.csi(), tmp_path, SOURCES)
    waters = [(*source[:3], 4.65, 100) for source in SOURCES]
    water, own = q.scanned(q.csi(phases=[(90, 90)]), tmp_path, waters, "water")
    for given in (tmp_path, [own, seq]):
        result = mrsinode.recon(scan, water=water, seq=given)
        assert result.spectra.water.dwell_s == pytest.approx(5e-4)
        assert [entry["role"] for entry in result.summary["inputs"]].count("seq") == 2
    with pytest.raises(mrsinode.InputError, match=r"water.dat.*another sequence"):
        mrsinode.recon(scan, water=water, seq=seq)


def test_what_the_file_cannot_tell_is_said(tmp_path):
    sequence = add(q.new(), adc(), pp.make_trigger("physio1", duration=1e-3), hard(90), lobe("z", 100))
    header, readouts = header_of(add(sequence, adc(freq_offset=-246.5)), tmp_path)
    assert [readout.role for readout in readouts] == ["noise", "signal"]
    assert header.repetition_time_ms is None and header.centre_ppm == pytest.approx(2.65)
    for words in ("taken as noise", "waits for a trigger", "4 cycles along z", "-246.5 Hz off"):
        assert any(words in note for note in header.notes)
