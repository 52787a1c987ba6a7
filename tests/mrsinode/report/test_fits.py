import base64
import io
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from gadgets.chain.inputs import Inputs
from mrsinode.report import recon_page
from mrsinode.report.fits import phased
from mrsinode.report.panels import Panel
from recon_core.model.picture import Picture
from recon_core.model.spectra import Compartments
from recon_core.model.volume import Volume
from tests.support.reports import MARKUP, fitted_run, held, in_chromium


def test_data_and_fit_are_shown_in_absorption():
    run = fitted_run((1, 1, 1))
    for curve in phased(run.spectra, run.fit, (0, 0)):
        assert np.angle(curve[np.abs(curve).argmax()]) == pytest.approx(0, abs=1e-3)


def test_compartment_tables_strike_out_flagged_values_and_flag_missing_ones():
    run = fitted_run((2, 1, 1))
    parts = Compartments((0, 1), ("other", MARKUP), np.arange(2).reshape(2, 1, 1), run.spectra.grid)
    run.spectra = replace(run.spectra, data=run.spectra.fids, compartments=parts)
    run.fit.amplitude[0, 0] = np.nan
    page = recon_page(run, {})
    assert "<tr><th>NAA</th><td>2</td><td>3</td><td>2.215</td>" in page
    assert "<s>0.25</s>" in page and "<td>0.25</td>" not in page
    assert page.count('class="flagged"') == 3 and "no value" in page
    assert page.count("Residual") == 1
    assert "<img" not in page


@pytest.mark.parametrize(("side", "points"), [(32, 1024), (80, 1536)])
def test_a_slice_keeps_every_voxel_within_the_size_bound(side, points):
    page = recon_page(fitted_run((side, side, 1), points), {})
    assert len(held(page)) == side**2
    assert len(page) < 17e6


def test_a_volume_keeps_the_voxels_with_most_signal():
    run = fitted_run((24, 24, 16))
    kept = held(recon_page(run, {}))
    assert len(kept) < 24 * 24 * 16
    assert kept >= set(range(24 * 12 * 16, 24 * 24 * 16))


def test_missing_values_are_clear_over_hatching_and_a_map_is_drawn_once(monkeypatch):
    monkeypatch.setattr("mrsinode.report.page.drawn", list)  # so that panels can stand for findings
    run = fitted_run((2, 1, 1))
    picture = Picture("Lactate", np.array([0, np.nan]).reshape(2, 1, 1), run.spectra.grid)
    run.maps, run.findings = {"a": picture, "b": picture}, [Panel("More", parts=[picture])]
    _, figure = recon_page(run, {}).split("<figcaption>Lactate")
    image = Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]+)', figure)[1])))
    assert np.array(image.convert("RGBA"))[..., 3].ravel().tolist() == [255, 0]
    assert "url(#hatch)" in figure and "flagged or missing" in figure


def test_every_nested_constant_is_printed():
    run = fitted_run((1, 1, 1))
    peaks = [{"name": f"peak{i}.", "shift": {"bounds": [i + 0.25, 4.123456789]}} for i in range(70)]
    run.constants = {"prior": {"peaks": peaks, MARKUP: {"a": {"t1": 5.75}, "b": {"t1": MARKUP}}}}
    page = recon_page(run, {})
    assert all(f"peak{i}." in page and f"{i}.25, 4.123456789" in page for i in range(70))
    assert "<td>5.75</td>" in page and "<img" not in page


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_clicks_change_the_fit_numbers_and_map_without_errors_or_requests(tmp_path):
    run = fitted_run((4, 3, 1))
    grid = run.spectra.grid
    run.fit.amplitude[0, 0], run.fit.model[0, 0] = np.nan, np.nan
    run.maps = {"naa": Picture(MARKUP, run.fit.amplitude[0, :, 0].reshape(grid.shape), grid, MARKUP)}
    run.inputs = Inputs(anatomy=Volume(np.arange(12.0).reshape(grid.shape), grid.affine))
    watch = "<head><script>const errors = []; addEventListener('error', (e) => errors.push(e.message), true)"
    drive = """<script>
    const one = (s) => document.querySelector(s), box = one(".ground").getBoundingClientRect();
    const look = (x, y) => {
      one(".ground").dispatchEvent(new MouseEvent("click", {bubbles: true,
        clientX: box.left + box.width * (x + 0.5) / 4, clientY: box.top + box.height * (y + 0.5) / 3}));
      return {title: one(".spectrum figcaption").textContent, map: one(".voxels").getAttribute("href"),
        levels: one(".levels").textContent, struck: [...one(".values").querySelectorAll("s")].length,
        curves: [...document.querySelectorAll("#browser .curve")].filter((c) => c.getAttribute("d")).length,
        rows: [...one(".values tbody").rows].map((r) => [...r.cells].map((c) => c.textContent))};
    };
    const seen = [look(2, 1), look(0, 0)];
    one("[name=map]").selectedIndex = 1;
    seen.push(look(0, 1));
    one("[name=opacity]").value = 0.25;
    one("[name=opacity]").dispatchEvent(new Event("input"));
    const opacity = getComputedStyle(one(".layer")).opacity;
    addEventListener("load", () => (document.body.textContent = JSON.stringify(
      [seen, opacity, errors, performance.getEntriesByType("resource"), document.images.length])));
    </script></body>"""
    page = recon_page(run, {})
    driven = page.replace("<head>", watch + "</script>").replace("</body>", drive)
    (first, empty, last), *rest = in_chromium(driven, tmp_path)
    assert rest == ["0.25", [], [], 0]
    assert all(address.startswith(("data:", "#")) for address in re.findall('(?:href|src)="(.*?)"', page))
    assert first["title"].startswith("Voxel (2, 1, 0)") and (first["curves"], first["struck"]) == (3, 3)
    assert first["rows"] == [["NAA", "8", "3", "2.215", ""], [MARKUP, "1", "45", "2.215", MARKUP]]
    assert empty["title"].endswith("not fitted") and empty["curves"] == 1
    assert last["rows"][0][1] == "2"
    assert last["map"] != first["map"] and last["levels"] != first["levels"]
