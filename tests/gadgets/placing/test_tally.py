"""Streams that close cleanly without a last flag: partial if they were cut, and else complete."""

from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from gadgets.placing.layout import Layout
from gadgets.placing.tally import UNCHECKED
from protocols.encode_table import EncodeTable
from protocols.mrd.header import format_header, parse_header
from readers.image_space import WATER_ONLY
from recon_core.model.header import Header
from recon_core.model.readout import Flag, Readout, counters, placement
from recon_core.phantoms.rapid import rapid_scan
from recon_core.phantoms.sampling import full_encodes, weighted_encodes
from recon_core.phantoms.spice import spice_scan
from recon_core.phantoms.spiral import spiral_scan
from tests.support.scans import run_chain, unflagged

MATRIX = (6, 5, 1)
FID = np.exp(-np.arange(16) / 4 + 0j, dtype=np.complex64)[None]
PLACE = placement(np.zeros(3), np.eye(3))
FULL = full_encodes(MATRIX)
SAMPLINGS = {
    "full": full_encodes(MATRIX, 2),
    "elliptical": np.repeat(FULL[np.linalg.norm(FULL / (3, 2, 1), axis=1) <= 1], 2, axis=0),
    "weighted": weighted_encodes(MATRIX, 3),
}


def header_of(matrix=MATRIX, slices=1, **facts):
    return Header(123.25e6, matrix, (60.0, 50.0, 10.0), slices=slices).having(format_version=1, **facts)


def stream(k, counted=None, outermost=False, flags=0, **loops):
    """Readouts with a trajectory, or with the counters of the matrix `counted`."""
    seen, readouts = Counter(), []
    for row in map(tuple, k):
        steps = {"average": seen[row]} | loops
        if counted:
            names = ("segment", "kspace_encode_step_1", "kspace_encode_step_2")
            steps |= dict(zip(names, (np.array(row, int) + np.array(counted) // 2).tolist(), strict=True))
        own = None if counted else np.array([row])
        readouts.append(Readout(FID, 1e-3, k=own, flags=flags, counters=counters(**steps), placement=PLACE))
        seen[row] += 1
    return sorted(readouts, key=lambda readout: readout.counters[2]) if outermost else readouts


def judged(header, readouts, relayed=False, **inputs):
    """The run after `layout` alone, which is quick enough to try every cut."""
    run = Run(header, Inputs(**inputs), relayed=relayed)
    layout = Layout(Layout.Settings(), run)
    for readout in readouts:
        layout.on_readout(replace(readout))
    layout.finish()
    return run


def passing(header, readouts, first=1, **inputs):
    """The lengths at which the stream counts as complete."""
    cuts = range(first, len(readouts) + 1)
    return [count for count in cuts if not judged(header, readouts[:count], **inputs).header.partial]


@pytest.mark.parametrize(
    ("sampling", "outermost", "counted"),
    [("full", True, None), ("elliptical", False, None), ("weighted", False, MATRIX),
     ("weighted", True, MATRIX)],
)  # fmt: skip
def test_every_cut_is_partial_and_only_the_whole_is_complete(sampling, outermost, counted):
    readouts = stream(SAMPLINGS[sampling], counted, outermost)
    stated = max(readout.counters[2] for readout in readouts) + 1 if outermost else None
    assert passing(header_of(announced_repeats=stated), readouts) == [len(readouts)]


def test_water_before_the_signal_passes_alone_only_when_it_is_whole():
    readouts = stream(FULL, MATRIX, flags=Flag.WATER) + stream(FULL, MATRIX)
    assert passing(header_of(), readouts, first=26) == [30, 60]


def test_a_cut_in_the_water_after_the_signal_is_partial():
    readouts = stream(FULL) + stream(FULL, flags=Flag.WATER)
    assert passing(header_of(), readouts, first=30) == [30, 60]
    readouts[29].flags = Flag.LAST_IN_MEASUREMENT
    cut = run_chain(header_of(), readouts[:50])
    assert cut.header.partial and "water reference" in cut.warnings[0]


def test_whole_rows_of_counted_water_can_pass_for_a_smaller_matrix():
    readouts = stream(FULL, MATRIX) + stream(FULL, MATRIX, flags=Flag.WATER)
    assert passing(header_of(), readouts, first=36) == [40, 45, 60]


@pytest.mark.parametrize(
    "loops", ["average slice k", "slice k average", "k average slice", "average k slice"]
)
@pytest.mark.parametrize("slices", [2, 3])
def test_slices_in_any_loop_order(loops, slices):
    k, names = full_encodes((3, 2, 1)), loops.split()
    ranges = {"average": range(2), "slice": range(slices), "k": k}
    steps = [dict(zip(names, step, strict=True)) for step in product(*map(ranges.get, names))]
    readouts = [stream([step.pop("k")], **step)[0] for step in steps]
    assert passing(header_of((3, 2, 1), slices, announced_repeats=2), readouts) == [len(readouts)]


def limited(header, **highest):
    """The header as it arrives with these limits of the loop counters."""
    limits = "".join(f"<{name}><maximum>{value}</maximum></{name}>" for name, value in highest.items())
    return parse_header(format_header(header).replace("</encodingLimits>", limits + "</encodingLimits>"))


def voxel(flags=0, **loops):
    steps = (dict(zip(loops, step, strict=True)) for step in product(*loops.values()))
    return [stream([(0, 0, 0)], (1, 1, 1), flags=flags, **step)[0] for step in steps]


@pytest.mark.parametrize(
    ("readouts", "highest"),
    [
        (voxel(average=range(8)), {"average": 7}),
        (voxel(repetition=range(3), average=range(4)), {"average": 3, "repetition": 2}),
        (voxel(average=range(8), set=range(2)), {"average": 7}),
        (voxel(set=range(8)), {"average": 7}),
        (voxel(Flag.WATER, average=range(4)) + voxel(average=range(8)), {"average": 7}),
        (voxel(Flag.WATER, average=range(2)) + voxel(average=range(2, 8)), {"average": 7}),
    ],
    ids=["averages", "repetitions", "edited", "counted in set", "own water loop", "water in the loop"],
)
def test_a_single_voxel_is_judged_by_its_headers_limits(readouts, highest):
    assert passing(limited(header_of((1, 1, 1)), **highest), readouts) == [len(readouts)]


def test_a_single_voxel_without_limits_cannot_be_judged():
    assert passing(header_of((1, 1, 1)), voxel(average=range(4))) == [1, 2, 3, 4]


def test_a_frame_of_water_between_the_averages_is_no_cut():
    readouts = voxel(average=range(4)) + voxel(set=[1]) + voxel(average=range(4, 8))
    assert not judged(header_of((1, 1, 1)), readouts).header.partial


def test_a_table_or_a_list_in_the_header_says_how_many_encodes_there_are():
    k = np.array([[1.3, 0.2, 0], [0.6, -0.9, 0], [2.1, 1.4, 0], [0.8, 0.7, 0]])  # all on one side
    assert passing(header_of(), stream(k), encodes=EncodeTable(k, np.ones(4, int))) == [4]
    assert passing(header_of(announced_encodes=k.ravel()), stream(np.repeat(k, 2, axis=0))) == [8]


def signal_only(scan):
    return scan.header, [readout for readout in unflagged(scan.readouts()) if readout.role == "signal"]


@pytest.mark.parametrize(("factor", "axis"), [(2, 0), (4, 0), (2, 1), (8, 1)])
def test_rapid(factor, axis):
    scan = rapid_scan(factor, matrix=(8, 8, 1), blip_axis=axis, points=32, fineness=1)
    assert passing(*signal_only(scan)) == [64 // factor]
    assert not judged(scan.header, unflagged(scan.readouts())).header.partial


@pytest.mark.parametrize("options", [{}, {"averages": 2, "echo_shifts": 2}, {"slow_epsi": True}])
def test_spice(options):
    scan = spice_scan((8, 8, 1), training=(4, 4, 1), echoes=4, points=8, fineness=1, **options)
    header, signal = signal_only(scan)
    training = [readout for readout in scan.readouts() if readout.role == "reference"]
    assert passing(header, signal) == [len(signal)]
    assert passing(header, signal + training) == [len(signal), len(signal + training)]


def test_spice_with_partial_fourier_is_complete():
    scan = spice_scan((8, 8, 1), training=(4, 4, 1), echoes=4, points=8, fineness=1, partial_fourier=0.75)
    assert not judged(scan.header, unflagged(scan.readouts())).header.partial


@pytest.mark.parametrize("path", ["spiral", "rosette"])
def test_interleaves_need_the_headers_repeats_and_say_so_behind_gadgetron(path):
    scan = spiral_scan((8, 8, 1), interleaves=3, echoes=2, channels=1, averages=2, fineness=1, path=path)
    header, signal = signal_only(scan)
    assert passing(header, signal) == [1, 2, 3, 6]
    assert passing(header.having(announced_repeats=2), signal) == [6]
    assert judged(header, signal, relayed=True).warnings == [UNCHECKED]
    assert judged(header.having(announced_readouts=6), signal, relayed=True).warnings == []


def test_keeping_only_the_centre_neither_hides_a_cut_nor_makes_one():
    whole, cut = (
        run_chain(header_of(), stream(k), "csi", {"select.central": "2x2"}) for k in (FULL, FULL[:25])
    )
    assert whole.warnings == [] and not whole.header.partial
    assert cut.header.partial and cut.warnings[0].startswith("The scan is partial")


def test_the_announced_count_shows_any_cut_but_excuses_none():
    readouts = stream(full_encodes(MATRIX, 2), outermost=True)
    cut = run_chain(header_of(announced_readouts=60), readouts[:30])
    assert cut.header.partial and "30 of the 60 readouts" in cut.warnings[0]
    whole = run_chain(header_of(announced_readouts=60), stream(full_encodes(MATRIX, 2)))
    assert whole.ended and not whole.header.partial
    assert run_chain(header_of(announced_readouts=25), stream(FULL)[:25]).header.partial


def test_a_last_flag_vouches_for_a_lopsided_pattern():
    readouts = stream(FULL)[:25]
    readouts[-1].flags = Flag.LAST_IN_MEASUREMENT
    assert not run_chain(header_of(), readouts).header.partial


def test_a_scan_of_only_water_gives_its_spectra_with_a_warning():
    alone = run_chain(header_of(), stream(FULL, flags=Flag.WATER))
    assert alone.warnings == [WATER_ONLY] and not alone.header.partial
    np.testing.assert_array_equal(alone.spectra.data, run_chain(header_of(), stream(FULL)).spectra.data)
