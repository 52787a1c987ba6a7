"""`simulate --encodes`. The fSLAM walk-through reconstructs such a scan."""

import json

import numpy as np
import pytest

import mrsinode
from readers.scans import open_scan

K = [[0.25, -1.5, 0], [-2, 0.75, 0]]


def simulated(folder, preset, **table):
    (path := folder / "encodes.json").write_text(json.dumps({"k": K, **table}))
    return mrsinode.simulate(preset, folder / "sim", encodes=path)


def test_the_table_is_played_in_order_with_its_repeats(tmp_path):
    with open_scan(simulated(tmp_path, "demo", repeats=[1, 2])["scan"]) as source:
        played = [own.k[0] for own in source.readouts() if own.role == "signal"]
    assert np.array_equal(played, [K[0], K[1], K[1]])


@pytest.mark.parametrize(
    ("preset", "table", "message"),
    [
        ("spiral", {}, "Choose from demo, discs-31p, brain, cardiac"),
        ("demo", {"repeats": [4000, 97]}, "over 4096 readouts"),
        ("demo", {"nucleus": "31P"}, "another nucleus"),
        ("demo", {"matrix": [8, 8, 1]}, "another nucleus, matrix"),
    ],
)
def test_a_table_that_cannot_be_played_is_refused(tmp_path, preset, table, message):
    with pytest.raises(mrsinode.InputError, match=message):
        simulated(tmp_path, preset, **table)
    assert not (tmp_path / "sim").exists()
