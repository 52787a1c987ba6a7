"""Whole patterns of encodes in any order, and every start of the usual ones."""

from collections import Counter

import numpy as np
import pytest

from recon_core.fourier.lattice import is_cut_short
from recon_core.phantoms.sampling import full_encodes, weighted_encodes


def patterns(matrix):
    """Readouts by name, row by row, with the repeats innermost."""
    k, sizes = full_encodes(matrix), np.array(matrix)
    between = np.linalg.norm((k + 0.5 * (sizes % 2 == 0)) / (sizes / 2), axis=1)
    central = full_encodes(np.minimum(matrix, 4))
    return {
        "full": k,
        "averaged": full_encodes(matrix, 2),
        "elliptical": k[np.linalg.norm(k / np.maximum(sizes // 2, 1), axis=1) <= 1],
        "weighted": weighted_encodes(matrix, 4),
        "centred between steps": np.repeat(k, (between <= 1) + 2 * (between < 0.6), axis=0),
        "every second": k[k[:, 0] % 2 == 0],
        "every second, odd": k[k[:, 0] % 2 == 1],
        "every third": k[k[:, 0] % 3 == 0],
        "chequered": k[k.sum(axis=1) % 2 == 0],
        "with calibration lines": k[(k[:, 0] % 2 == 0) | (np.abs(k[:, 0]) < 2)],
        "central": central,
        "fractional": 0.73 * central + 0.11 * (sizes > 1),
    }


def in_passes(k):
    """The same readouts with the repeats outermost."""
    seen, turns = Counter(), []
    for row in map(tuple, k):
        turns.append(seen[row])
        seen[row] += 1
    return k[np.argsort(turns, kind="stable")]


def orders(k):
    encodes, which = np.unique(k, axis=0, return_inverse=True)
    radii = np.linalg.norm(k, axis=1)
    shuffled = np.random.default_rng(0).permutation(len(encodes))[which.ravel()]
    ranks = [radii, -radii, shuffled]
    return [k, -k, k[::-1], k[np.lexsort(k.T)], *(k[np.argsort(rank, kind="stable")] for rank in ranks)]


def short(k, matrix):
    counts = Counter(map(tuple, k + 0.0))
    rows = list(counts)
    return is_cut_short(np.array(rows), np.array(list(counts.values())), rows.index(tuple(k[-1])), matrix)


def passing(k, matrix):
    """The lengths at which a cut goes unnoticed."""
    return [count for count in range(2, len(k)) if not short(k[:count], matrix)]


@pytest.mark.parametrize("matrix", [(8, 7, 1), (16, 1, 1), (4, 6, 3)])
def test_whole_patterns_are_whole_in_any_order(matrix):
    for name, k in patterns(matrix).items():
        for number, ordered in enumerate(orders(k)):
            assert not (short(ordered, matrix) or short(in_passes(ordered), matrix)), (name, number)


@pytest.mark.parametrize("matrix", [(6, 6, 1), (5, 5, 1), (16, 1, 1), (4, 4, 3)])
@pytest.mark.parametrize("name", ["full", "averaged", "elliptical", "weighted"])
def test_every_cut_of_a_raster_shows(matrix, name):
    k = patterns(matrix)[name]
    assert passing(k, matrix) == passing(-k, matrix) == []


@pytest.mark.parametrize(("name", "ends"), [("averaged", [64]), ("weighted", [29, 42, 51])])
def test_with_repeats_outermost_only_the_end_of_a_pass_is_hidden(name, ends):
    assert passing(in_passes(patterns((8, 8, 1))[name]), (8, 8, 1)) == ends


def test_a_cut_on_the_way_to_the_centre_shows():
    k = full_encodes((7, 7, 1))
    inwards = k[np.argsort(-np.linalg.norm(k, axis=1), kind="stable")]
    assert passing(inwards, (7, 7, 1)) == [4, 48]  # undersampled patterns look like these


def test_a_random_raster_is_judged_by_its_extent():
    matrix, k = (16, 16, 1), full_encodes((16, 16, 1))
    k = k[(np.random.default_rng(1).random(len(k)) < 0.4) | (np.abs(k).max(axis=1) < 2)]
    assert not short(k, matrix)
    assert short(k[k[:, 0] < 3], matrix)


def test_partial_fourier_is_whole_if_it_skips_the_first_rows():
    k = full_encodes((8, 8, 1))
    assert not short(k[k[:, 0] >= -2], (8, 8, 1))
