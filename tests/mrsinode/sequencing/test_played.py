"""Written files against pypulseq's reader and the plain equations."""

import json
import re
from itertools import product

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

KINDS = ("fid", "press", "slaser")
PLAIN = {"suppression_hz": 0}
K = np.array([[-1.37, 0.62, 0.0], [0.0, 0.0, 0.0], [2.25, -3.1, 0.85]])


@pytest.fixture
def table(tmp_path):
    content = {"k": K.tolist(), "repeats": [1, 3, 2], "fov_mm": [200, 170, 90], "matrix": [8, 8, 4]}
    (path := tmp_path / "encodes.json").write_text(json.dumps(content))
    return path


@pytest.mark.parametrize("version", ["1.5", "1.4"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_table_is_played_at_its_k_and_times(play, table, kind, version):
    played = play(kind, encodes=table, tr_ms=700, pulseq_format=version, **PLAIN)
    assert f"minor {version[-1]}" in played.made.text and played.seq.check_timing()[0]
    assert np.abs(played.k() - K.repeat([1, 3, 2], axis=0)[:, None]).max() < 1e-4
    assert played.labels["LIN"].tolist() == [0, 1, 1, 1, 2, 2]
    assert played.labels["AVG"].tolist() == [0, 0, 1, 2, 0, 1]
    assert np.allclose(played.sampled_s[:, 0] - played.excited_s, played.definitions["TE"], rtol=0, atol=1e-6)
    assert np.allclose(np.diff(played.excited_s), 0.7) and played.definitions["TR"] == 0.7
    assert played.made.scan_time_s == pytest.approx(played.seq.duration()[0])


@pytest.mark.parametrize(
    ("kind", "te_ms"), [("press", None), ("press", 144), ("slaser", None), ("slaser", 97)]
)
def test_the_first_sample_is_at_the_echo(play, kind, te_ms):
    played = play(kind, matrix=1, averages=1, te_ms=te_ms, bandwidth_hz=1250, **PLAIN)
    played.k()
    centres = [start + block.rf.delay + block.rf.center for start, block in played.pulses]
    intervals = np.diff([*centres, played.sampled_s[0, 0]])
    assert intervals[::2].sum() == pytest.approx(intervals[1::2].sum(), abs=1e-6)
    assert 1e3 * intervals.sum() == pytest.approx(te_ms or {"press": 30, "slaser": 35}[kind], abs=1e-3)


@pytest.mark.parametrize(
    ("order", "visited"),
    [
        ({}, [[-1, -2, -3, -4], [0, 1, 2, 3]]),
        ({"rapid_order": "Sequential"}, [[-4, -3, -2, -1], [0, 1, 2, 3]]),
    ],
)
def test_rapid_steps_through_every_line_and_has_its_references(play, order, visited):
    played = play(
        "press", matrix="2x8", rapid=4, references=2, noise_readouts=1, water=True, **order, **PLAIN
    )
    k, roles = played.k(), np.array(played.definitions["Roles"].split())[played.labels["SET"]]
    assert played.labels["NOISE"].tolist() == [1] + [0] * 22
    assert roles[1:].tolist() == ["water"] * 16 + ["reference"] * 2 + ["signal"] * 4
    lines = [[x, y, 0] for y in range(-4, 4) for x in (-1, 0)]
    assert np.abs(k[1:17] - np.array(lines)[:, None]).max() < 1e-4 and np.abs(k[17:19]).max() < 1e-4
    assert np.abs(k[19:, :, 1] - np.kron(visited, np.ones((2, 8)))).max() < 1e-4
    assert played.definitions["WaterTR"] < played.definitions["TR"]


def test_the_water_reference_has_the_same_gradients_and_no_suppression(play):
    played = play("press", matrix=1, averages=4)
    rows = np.array(list(played.seq.block_events.values())).reshape(2, -1, 7)
    assert np.array_equal(rows[0, :, 2:6], rows[1, :, 2:6])
    uses = [block.rf.use[0] for _, block in played.pulses]
    assert "".join(uses) == "err" * 4 + "sssserr" * 4


def test_suppression_leaves_little_water(play):
    played = play("fid", matrix=1, averages=1, water=False)
    times = [start + block.rf.delay + block.rf.center for start, block in played.pulses]
    waits_s = np.diff([*times, times[0] + played.definitions["TR"]])
    b1, t1_s, mz = np.linspace(0.8, 1.15, 8), np.array([[0.9], [1.3], [3.0]]), 1.0
    for (_, block), wait_s in list(zip(played.pulses, waits_s, strict=True)) * 3:  # into the steady state
        before = mz
        mz = 1 + (mz * np.cos(2 * np.pi * b1 * block.rf.signal.real.sum() * 1e-6) - 1) * np.exp(
            -wait_s / t1_s
        )
    assert block.rf.use == "excitation" and np.abs(before).max() < 0.005


def gradient_at(block, times_s):
    values = np.zeros((len(times_s), 3))
    for axis, own in enumerate((block.gx, block.gy, block.gz)):
        if own and own.type == "trap":
            corners = np.cumsum([own.delay, own.rise_time, own.flat_time, own.fall_time])
            values[:, axis] = np.interp(times_s, corners, [0, own.amplitude, own.amplitude, 0])
        elif own:
            values[:, axis] = np.interp(times_s, own.delay + own.tt, own.waveform)
    return values


@pytest.mark.parametrize("kind", KINDS)
def test_profiles_are_as_wide_as_stated(play, kind):
    sizes = {"slab_mm": 12, "flip_deg": 90} if kind == "fid" else {"voi_mm": "25x60x12"}
    played = play(kind, matrix=1, averages=1, **sizes, **PLAIN)
    for _, block in played.pulses[:: 2 if kind == "slaser" else 1]:
        b1 = block.rf.signal.reshape(-1, 20).mean(axis=1)
        gradient = gradient_at(block, block.rf.delay + (np.arange(len(b1)) + 0.5) * 20e-6)
        axis = np.abs(gradient[0]).argmax()
        x = np.array([0, 0.49, 0.51, 0.9]) * played.definitions["VOI"][axis]
        m = np.tile([0.0, 0.0, 1.0], (len(x), 1))
        for own, slope in zip(b1, gradient[:, axis], strict=True):
            field = np.c_[np.full(len(x), own.real), np.full(len(x), own.imag), slope * x]
            m = Rotation.from_rotvec(-2 * np.pi * 20e-6 * field).apply(m)
        echo = ((1 - m[:, 2]) / 2) ** (2 if kind == "slaser" else 1)
        centre, inside, outside, far = np.hypot(*m.T[:2]) if block.rf.use == "excitation" else echo
        assert centre > 0.95 and inside > 0.5 > outside and far < 0.02


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_wanted_pathway_is_in_phase(play, kind):
    played = play(kind, matrix="2x1", fov_mm="20x20x12", water=False, tr_ms=250)
    moments = [wave.antiderivative() for wave in played.seq.get_gradients()]
    reads = [start for start, block in zip(played.starts, played.blocks, strict=True) if block.adc]
    centres = [start + block.rf.delay + block.rf.center for start, block in played.pulses]
    times = [reads[0], *centres[len(centres) // 2 :], reads[1]]  # from one readout to the next, at k = 0
    areas = np.diff([moment(times) for moment in moments]).T
    orders = np.array([(*own, -1) for own in product((-1, 0, 1), repeat=len(areas) - 1)])
    left = np.sort(np.linalg.norm(orders @ areas, axis=1))
    assert left[0] < 0.01 and left[1] > 4 / 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_limits_hold_for_the_nucleus_and_for_the_vector_sum(play, tmp_path, kind):
    (path := tmp_path / "weak.toml").write_text("max_gradient_mt_m = 12\nmax_slew_t_m_s = 40\nmax_b1_ut = 35")
    played = play(kind, matrix="2x2x2", fov_mm=30, nucleus="31P", scanner=path, tr_ms=150, flip_deg=90)
    waves = played.seq.waveforms()
    times = np.unique(np.concatenate([wave[0] for wave in waves]).round(9))
    tesla_m = np.array([np.interp(times, *wave) for wave in waves]) / 17.2515e6
    assert 11e-3 < np.linalg.norm(tesla_m, axis=0).max() <= 12e-3
    assert 36 < (np.linalg.norm(np.diff(tesla_m), axis=0) / np.diff(times)).max() <= 40
    assert 33 < max(np.abs(block.rf.signal).max() for _, block in played.pulses) / 17.2515 <= 35


def test_phosphorus_has_no_idle_time_before_its_readout(play):
    played = play("fid", matrix="2x2x2", nucleus="p31", flip_deg=90, bandwidth_hz=4000)
    played.k()
    pulse_s = 0.25 / (15 * 17.2515)
    triangle_s = 2 * np.sqrt(np.sqrt(3) / 0.24 / (100 * 17.2515e6))
    least_s = pulse_s / 2 + triangle_s + 20e-6 + 125e-6
    assert least_s <= played.sampled_s[0, 0] - played.excited_s[0] < least_s + 30e-6
    assert {block.rf.use for _, block in played.pulses} == {"excitation"} and not played.labels["SET"].any()


def test_each_shot_waits_for_the_trigger(play):
    played = play("fid", matrix=2, nucleus="31P", trigger=True, trigger_delay_ms=300, dummies=1)
    played.k()
    triggers = [start for start, b in zip(played.starts, played.blocks, strict=True) if hasattr(b, "trigger")]
    assert len(triggers) == 3 and np.allclose(np.subtract(played.excited_s, triggers), 0.3)


@pytest.mark.parametrize(("tr_ms", "phases_deg"), [(1000, [0, 180, 0, 180]), (100, [0, 117, 351, 342])])
def test_the_receiver_follows_the_excitation(play, tr_ms, phases_deg):
    played = play("fid", matrix=1, averages=4, nucleus="31P", tr_ms=tr_ms)
    for events in ([b.rf for _, b in played.pulses], [b.adc for b in played.blocks if b.adc]):
        assert np.allclose(np.degrees([event.phase_offset for event in events]), phases_deg, atol=0.01)


def test_a_plan_with_axes_that_no_scanner_takes_encodes_the_patient_alike(play, table):
    axes = Rotation.from_euler("xyz", [160, 15, 30], degrees=True).as_matrix() * [[-1], [1], [-1]] * -1
    table.write_text(json.dumps(json.loads(table.read_text()) | {"axes_lps": axes.tolist()}))
    played = play("fid", encodes=table, nucleus="31P")
    entered = played.made.encoding.grid.axes
    assert np.linalg.det(axes) < 0 < np.linalg.det(entered) and entered[2, 2] > 0
    assert np.allclose(played.k()[[0, 1, 4], 0] @ entered, K @ axes, atol=1e-4)
    assert "reversed" in played.made.warnings[0]


@pytest.mark.parametrize("kind", KINDS)
def test_no_shape_holds_a_rounding_error_for_zero(play, kind):
    """Another interpreter refuses a gradient whose first time is −1e-16."""
    assert not re.search(
        r"^-?[\d.]+e-(1[2-9]|2\d)$", play(kind, matrix="2x2", **PLAIN).made.text, re.MULTILINE
    )
