"""Placing readouts by a table, for scans that do not record their k."""

import json
from dataclasses import replace

import numpy as np
import pytest

from protocols.encode_table import EncodeTable
from readers.encode_table import read_encode_table
from recon_core.errors import InputError
from recon_core.model.readout import counters, placement
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.simulation import simulate
from tests.support.scans import GRID, error, run_chain

STEPS = (np.array([-1.7, -0.6, 0.5, 1.9]), np.array([-1.2, 0.1, 1.4]), np.zeros(1))
K = np.array([(x, y, 0) for y in STEPS[1] for x in STEPS[0]])
TABLE = EncodeTable(K, np.ones(12, int), GRID.shape, STEPS, GRID, "1H")
SCAN = simulate(brain_phantom(GRID, heterogeneity=0, b0_hz=0), GRID.shape, K, points=32)


def lattice(row):
    return {"segment": row % 4, "kspace_encode_step_1": row // 4}


def reconstruct(table=TABLE, loops=lattice, order=range(12), matrix=(4, 3, 1), settings=None):
    readouts = list(SCAN.readouts())
    stream = [replace(readouts[row], k=None, counters=counters(**loops(row))) for row in order]
    return run_chain(
        replace(SCAN.header, matrix=matrix), stream, "slam", settings, mask=SCAN.mask, encodes=table
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": [5, 6, 1, 2, 9, 10, 4, 7, 0, 3, 8, 11, 5, 6]},
        {
            "loops": lambda row: {"segment": 4 + row % 4, "kspace_encode_step_1": 6 + row // 4},
            "matrix": GRID.shape,
        },
        {"loops": lambda row: {"kspace_encode_step_1": row}},
        {"loops": lambda row: {}},
        {
            "loops": lambda row: {"segment": row // 3, "kspace_encode_step_1": row % 3},
            "settings": {"layout.table_order": "acquired"},
        },
    ],
    ids=["lattice", "centric", "central counters", "one counter", "no counter", "by order"],
)
def test_readouts_are_placed_by_the_table(options):
    spectra = reconstruct(**options).spectra
    assert spectra.grid.shape == GRID.shape
    assert error(spectra.data[0], np.array(list(SCAN.true_fids().values()))) < 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": K[:8], "repeats": np.ones(8, int)}, "8 rows"),
        ({"k": K[:, [1, 0, 2]]}, "3x4x1 steps"),
        ({"nucleus": "31P"}, "31P"),
        ({"grid": replace(GRID, fov_mm=GRID.fov_mm * 1.2)}, "field of view"),
        ({"k": K * 20}, "outside"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        reconstruct(replace(TABLE, **change))


def test_a_table_must_agree_with_a_recorded_trajectory():
    with pytest.raises(InputError, match="not in the encode table"):
        run_chain(SCAN.header, SCAN.readouts(), "slam", mask=SCAN.mask, encodes=replace(TABLE, k=K + 0.1))


def test_the_printed_areas_give_the_encodes_when_a_higher_field_is_a_positive_frequency():
    lines = TABLE.text().splitlines()
    directions = np.array([line.partition(":")[2].split() for line in lines if "Direction of" in line], float)
    rows = np.array([line.split() for line in lines[-12:]], float)
    u = np.array([0.21, -0.34, 0])
    offset_m = u * GRID.fov_mm @ GRID.axes / 1e3
    turns = 42.577478e6 * (1e-6 * rows[:, 8:] @ directions @ offset_m)  # γ/2π times the field's integral
    np.testing.assert_allclose(turns, -K @ u, atol=1e-4)
    assert rows[-1, 5] == pytest.approx(1.9 / 0.168)
    assert "read gradient takes -area_x" in TABLE.text()


def test_a_table_of_version_1_opens_and_warns_of_its_areas(tmp_path):
    (tmp_path / "old.json").write_text(json.dumps(TABLE.document() | {"format_version": 1}))
    (tmp_path / "new.txt").write_text(TABLE.text())
    old, new = (reconstruct(read_encode_table(tmp_path / name)) for name in ("old.json", "new.txt"))
    assert error(old.spectra.data, new.spectra.data) < 1e-4
    assert [len(run.warnings) for run in (old, new)] == [2, 1] and "wrong sign" in old.warnings[1]


def test_a_table_holds_for_a_stream_that_names_read_by_its_other_end():
    stream = [
        replace(
            r,
            k=None,
            counters=counters(**lattice(row)),
            placement=placement(GRID.centre_mm, GRID.axes * [[-1], [1], [1]]),
        )
        for row, r in enumerate(SCAN.readouts())
    ]
    run = run_chain(replace(SCAN.header, matrix=(4, 3, 1)), stream, "slam", mask=SCAN.mask, encodes=TABLE)
    assert error(run.spectra.data, reconstruct().spectra.data) < 1e-3
    assert not any("another position" in warning for warning in run.warnings)


PLAIN = "\n".join(" ".join(map(str, row)) for row in K)


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(TABLE.document()).encode("utf-16"),
        json.dumps({"K": K.tolist()}).encode("utf-8-sig"),
        TABLE.text().encode(),
        TABLE.text().upper().replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(" ", ",").encode(),
        ("kx;ky;kz\n\n" + PLAIN.replace(" ", ";").replace(".", ",")).encode(),
    ],
    ids=range(6),
)
def test_tables_as_people_save_them(content, tmp_path):
    (tmp_path / "table").write_bytes(content)
    assert np.allclose(read_encode_table(tmp_path / "table").k, K)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "{",
        "{}",
        '{"k": 3}',
        '{"k": [[1, 2], [3]]}',
        '{"k": [[NaN]]}',
        '{"k": [[0]], "format_version": 3}',
        "1 2 3 4",
    ],
)
def test_a_broken_table_is_refused_by_name(text, tmp_path):
    (tmp_path / "plan.json").write_text(text)
    with pytest.raises(InputError, match=r"plan\.json"):
        read_encode_table(tmp_path / "plan.json")
