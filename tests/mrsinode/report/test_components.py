import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from mrsinode.report import recon_page
from mrsinode.report.components import levelled
from recon_core.model.fitted import FitParts
from tests.support.reports import MARKUP, fitted_run, held, in_chromium

PPM = np.linspace(0.2, 4.2, 256)
HUMP = 0.1 * np.cos(np.pi * (PPM - 2.2))


def line(ppm):
    return 1 / (1 + ((PPM - ppm) / 0.03) ** 2)


def parted_run(shape, more=0):
    """NAA is 1 at 2 ppm, and the next row −(i + 1) / n at 3.2 ppm in voxel i of n. Lac is zero."""
    run, size = fitted_run(shape), int(np.prod(shape))
    shapes = [line(2.0), -line(3.2), 0 * PPM, *(0.3 * line(ppm) for ppm in np.linspace(1, 4, more))]
    components = np.tile(np.float32(shapes), (1, size, 1, 1))
    components[0, :, 1] *= np.arange(1, size + 1)[:, None] / size
    baseline = np.tile(HUMP + 40 - 7 * PPM, (1, size, 1))
    residual = 0.01 * np.random.default_rng(0).standard_normal(baseline.shape)
    parts = FitParts(PPM, ("NAA", MARKUP, "Lac", *map(str, range(more))), components, baseline, residual)
    each = np.arange(size)[None] + 0.5
    columns = run.fit.columns | {"misfit": np.full(run.fit.amplitude.shape, 1.375)}
    run.fit = replace(run.fit, parts=parts, snr=each, linewidth_hz=4 + each, columns=columns)
    run.fit = replace(run.fit, main=(MARKUP, "none such"), notes={"NAA": MARKUP})
    return run


def drawn(svg):
    """Each path as ppm and height, read against the tick labels."""
    x, ppm = np.array(re.findall(r'class="x" x="([\d.]+)" y="\d+">([-\d.]+)<', svg), float).T
    for path in re.findall(r'class="curve"[^>]* d="([^"]+)"', svg):
        across, down = np.array(re.findall(r"[ML]([\d.]+) ([\d.]+)", path), float).T
        yield np.polyval(np.polyfit(x, ppm, 1), across), -down


def check(page, run, voxel):
    """The figures hold the voxel's curves, on one scale each."""
    plot, stack = re.findall(r'<svg class="plot".*?</svg>', page, re.S)[:2]
    parts = run.fit.parts
    fit, baseline, residual = levelled(parts, (0, voxel))
    curves = list(drawn(plot))
    scale = np.ptp(curves[1][1]) / np.ptp(fit)
    for (ppm, height), wanted in zip(curves, (fit + residual, fit, residual, baseline), strict=True):
        assert ppm == pytest.approx(PPM, abs=0.003)
        assert np.ptp(height / scale - wanted) < 0.005
    (_, naa), (_, other) = curves = list(drawn(stack))
    assert naa.min() > other.max()
    scale = np.ptp(naa) / np.ptp(parts.components[0, voxel, 0])
    for (ppm, height), wanted in zip(curves, parts.components[0, voxel], strict=False):
        assert np.ptp(np.interp(PPM, ppm, height) / scale - wanted) < 0.02
    assert ">NAA</text>" in stack and "Lac" not in stack and "Absent" not in page
    assert "Too small in this fit to draw: Lac. That does not show absence" in page


def test_only_a_straight_line_leaves_the_baseline_and_the_fit():
    parts = parted_run((1, 1, 1)).fit.parts
    fit, baseline, _ = levelled(parts, (0, 0))
    assert baseline == pytest.approx(HUMP - HUMP.mean(), abs=1e-6)
    assert fit - baseline == pytest.approx(line(2.0) - line(3.2), abs=1e-6)


def test_a_single_voxel_shows_its_parts_and_its_main_rows_first():
    run = parted_run((1, 1, 1))
    page = recon_page(run, {})
    check(page, run, 0)
    shown, folded = page.split("<summary>1 more rows")
    assert "<th>NAA</th>" not in shown and "<s>0.125</s>" in shown
    assert "<th>NAA</th>" in folded and ">NAA is &lt;img" in folded and "<img" not in page
    assert shown.count("<dd>1.375</dd>") == 1 and ">1.375</td>" not in shown


def test_every_voxel_of_a_slice_keeps_its_components_in_a_small_page():
    page = recon_page(parted_run((32, 32, 1), more=19), {})
    fits = json.loads(re.search(r'id="voxel-data">(.*?)</script>', page)[1])["fit"]["parts"]["fits"]
    assert len(held(page)) == len(fits) == 1024 and all(len(fit[2]) >= 20 for fit in fits)
    assert len(page) < 4e6


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_click_draws_that_voxels_parts_and_figures(tmp_path):
    run = parted_run((4, 3, 1))
    run.fit.amplitude[0, 0] = run.fit.parts.components[0, 0] = run.fit.snr[0, 0] = np.nan
    run.fit.of_locations.update(csf_fraction=np.arange(12) / 20, reason=np.array([""] * 7 + [MARKUP] * 5))
    drive = """<script>
    const one = (s) => document.querySelector(s), box = one(".ground").getBoundingClientRect();
    const texts = (s) => [...document.querySelectorAll(s)].map((cell) => cell.textContent);
    const look = (x, y) => {
      one(".ground").dispatchEvent(new MouseEvent("click", {bubbles: true,
        clientX: box.left + box.width * (x + 0.5) / 4, clientY: box.top + box.height * (y + 0.5) / 3}));
      return [one(".spectrum").innerHTML, texts(".figures dd"), texts(".values tbody th"),
        texts(".numbers details td"), document.images.length];
    };
    document.body.textContent = JSON.stringify([look(2, 1), look(0, 0)]);
    </script></body>"""
    fitted, empty = in_chromium(recon_page(run, {}).replace("</body>", drive), tmp_path)
    check(fitted[0], run, 7)
    assert fitted[1] == ["7.5", "11.5", "1.375", "0.35", MARKUP]
    assert fitted[2:] == [[MARKUP, "NAA"], ["8", "3", "2.215", "", "", f"NAA is {MARKUP}"], 0]
    assert "not fitted" in empty[0] and len(list(drawn(empty[0]))) == 1 and empty[1][0] == "–"
