import numpy as np
import pytest

import mrsinode
from benchmarks.validation.fit_cardiac import DWELL_S, FREQUENCY_HZ, simulated
from protocols.nifti import write_spectra
from recon_core.fitting.linking import disagree
from recon_core.model.geometry import Grid
from recon_core.model.header import Header
from recon_core.model.spectra import Spectra

DEPENDS = "depends on the prior"
HEADER = Header(FREQUENCY_HZ, nucleus="31P", repetition_time_ms=13500, flip_angle_deg=90)


def fitted(folder, fids, preset, **settings):
    grid = Grid((len(fids), 1, 1), [90, 20, 20])
    data = np.array(fids)[None, :, None, None, :512]
    write_spectra(folder / "a.nii", Spectra(data, DWELL_S, FREQUENCY_HZ, "31P", 0, grid, "csi"), HEADER)
    result = mrsinode.fit(folder / "a.nii", preset, settings={f"fit.{k}": v for k, v in settings.items()})
    return {(row["x"], row["metabolite"]): row for row in result.table}, " ".join(result.warnings)


def test_clean_spectra_are_flagged_only_under_links_that_are_wrong(tmp_path):
    (narrow, first), (broad, second) = (simulated(towards, False, 8, 1) for towards in (0, 1))
    rows, said = fitted(tmp_path, [*narrow, *broad], "cardiac-31p")
    assert [rows[x, "PCr/ATP"]["flag"] for x in (0, 1)] == ["", ""] and "linked" not in said
    found = [rows[x, "PCr/ATP uncorrected"]["amplitude"] for x in (0, 1)]
    assert found == pytest.approx([first, second], rel=0.04)
    hard, said = fitted(tmp_path, [*narrow, *broad], "cardiac-31p-oxsa")
    assert [hard[x, "PCr/ATP"]["flag"] for x in (0, 1)] == ["", DEPENDS] and "voxel 1,0,0" in said
    assert hard[0, "PCr/ATP uncorrected"]["amplitude"] == pytest.approx(first, rel=0.04)
    assert hard[1, "PCr/ATP"]["amplitude"] > 1.4 * hard[1, "PCr/ATP soft-linked"]["amplitude"]


def test_a_large_grid_refits_only_its_precise_ratios(tmp_path, monkeypatch):
    monkeypatch.setattr("gadgets.quantify.linking.ALWAYS_REFITTED", 0)
    fids = [*simulated(0, False, 8, 1)[0], *simulated(0, False, 1, 1)[0]]
    for limit, flags in ((4, ["", "not refitted"]), (0.01, ["not refitted"] * 2)):
        rows, _ = fitted(tmp_path, fids, "cardiac-31p", max_crlb_percent=limit)
        assert [rows[x, "PCr/ATP hard-linked"]["flag"] for x in (0, 1)] == flags
    assert (0, "PCr/ATP hard-linked") not in fitted(tmp_path, fids[:1], "cardiac-31p", compare_links=False)[0]


def test_a_difference_must_exceed_both_the_share_and_the_noise():
    values, bounds = np.array([[1, 1, 1], [1.3, 1.1, 1.3]]), np.array([[5, 1, 19], [3, 1, 8]])
    assert disagree(values, bounds, np.ones((2, 3)), 20).tolist() == [True, False, False]
