import base64
import io
import itertools
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from mrsinode.report import panels_page, recon_page
from mrsinode.report.panels import Panel, Plot, Table
from mrsinode.report.pictures import views
from recon_core import DISCLAIMER
from recon_core.model.geometry import Grid, transform
from recon_core.model.header import Exam, Header
from recon_core.model.kspace import Dimension
from recon_core.model.picture import Picture
from recon_core.model.spectra import Compartments, Spectra
from recon_core.model.volume import Volume

AXES = Rotation.from_euler("xz", [10, 170], degrees=True).as_matrix()
GRID = Grid((6, 5, 3), [120, 150, 60], [5, -10, 20], AXES)
TIMES = np.arange(256) / 1200
MARKUP = '<img src=x onerror="a()">$x^$</script>{0}'


def line(ppm):
    return np.exp(2j * np.pi * (ppm - 4.65) * 123.2 * TIMES - 20 * TIMES).astype(np.complex64)


def page_of(data, grid=GRID, **more):
    spectra = Spectra(data, 1 / 1200, 123.2e6, "1H", 4.65, grid, "csi", **more)
    return recon_page(Run(Header(123.2e6), spectra=spectra), {})


def peak_ppm(page):
    """Read the first curve's peak against the tick labels, as a person would."""
    svg = page[page.index('<svg class="plot"') :].split("</svg>")[0]
    x, ppm = np.array(re.findall(r'class="x" x="([\d.]+)" y="\d+">([-\d.]+)<', svg), float).T
    assert (np.diff(x) * np.diff(ppm) < 0).all()
    path = re.search(r'class="curve"[^>]* d="([^"]*)"', svg)[1]
    points = np.array(re.findall(r"[ML]([\d.]+) ([\d.]+)", path), float)
    return np.polyval(np.polyfit(x, ppm, 1), points[points[:, 1].argmin(), 0])


def test_single_voxel_and_water_have_their_own_right_to_left_axes():
    one = GRID.with_shape((1, 1, 1))
    water = Spectra(line(4.8).reshape(1, 1, 1, 1, -1), 1 / 1200, 123.2e6, "1H", 4.65, one, "csi")
    page = page_of(line(2.01).reshape(1, 1, 1, 1, -1), one, water=water)
    assert peak_ppm(page) == pytest.approx(2.01, abs=0.02)
    assert peak_ppm(page.split("Water reference")[-1]) == pytest.approx(4.8, abs=0.02)
    assert DISCLAIMER in page
    assert "Partial" not in page and "Modelled" not in page


def test_everything_is_shown_and_text_stays_text(monkeypatch):
    monkeypatch.setattr("mrsinode.report.page.drawn", list)  # so that panels can stand for findings
    image = np.zeros(GRID.shape, int)
    image[1:3, 2:, 1] = 4
    parts = Compartments((0, 4), ("other", MARKUP), image, GRID)
    data = np.stack([line(1.3), line(3.2)])[None]
    picture = Picture(MARKUP, np.where(image, np.nan, -1.0), GRID, MARKUP, signed=True, outline=image)
    plot = Plot(MARKUP, dict.fromkeys((MARKUP, "b"), (TIMES, TIMES)), MARKUP, MARKUP, log_y=True)
    run = Run(
        Header(123.2e6, exam=Exam(patient_name="Private", protocol_name=MARKUP), parameters={"Partial": 1}),
        Inputs(anatomy=Volume(image + 1.0, GRID.affine)),
        warnings=[MARKUP],
        quality={"snr": np.float32(31.25)},
        constants={"t1_s": {MARKUP: 5.75}},
        settings={"csi": {"filter": "hamming"}},
        timings_s={"collect": 0.125},
        maps={"map": picture},
        spectra=Spectra(data, 1 / 1200, 123.2e6, "1H", 4.65, GRID, "slam", compartments=parts, modelled=True),
    )
    run.deferred.append(
        lambda: run.findings.append(Panel("Late", MARKUP, [Table([MARKUP], [[MARKUP]]), plot]))
    )
    inputs = [{"role": "scan", "name": MARKUP + "\udcff", "bytes": 1234567, "sha256": "ab" * 32}]
    page = recon_page(run, {"inputs": inputs, "placeholders": ["EchoTime"]})
    shown = "Partial scan|Modelled|Mask on the anatomy|Late|31.25|5.75|hamming|0.125|1234567|EchoTime|abab"
    assert [text for text in shown.split("|") if text not in page] == []
    assert b"&lt;img" in page.encode()
    assert not re.search("<img|Private|https?:", page)
    assert page.count("</script>") == page.count("<script")


def test_every_orientation_is_shown_radiologically_with_the_anatomy_in_register():
    letters = {2: ("R", "L", "A", "P"), 1: ("R", "L", "S", "I"), 0: ("A", "P", "S", "I")}
    runs = {2: ((0, 1), (1, 1)), 1: ((0, 1), (2, -1)), 0: ((1, 1), (2, -1))}  # across, down: LPS axis, sign
    for order, signs in itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    ):
        grid = Grid((4, 4, 4), [40, 40, 40], [3, 4, 5], np.eye(3)[list(order)] * signs)
        lps = transform(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
        values = np.arange(64.0).reshape(grid.shape)
        for view in views(grid):
            assert view.edges == letters[order[view.normal]]
            for screen, (axis, sign) in zip((2, 1), runs[order[view.normal]], strict=True):
                assert (sign * np.diff(view.stack(lps[..., axis]), axis=screen) > 0).all()
            sampled = view.sample(Volume(values, grid.affine), 1, 4)
            np.testing.assert_allclose(sampled, view.stack(values)[1], atol=1e-4)


def test_a_picture_has_true_aspect_and_its_hot_voxel_in_place():
    grid = Grid((4, 3, 1), [80, 240, 10], axes=np.diag([-1.0, 1, -1]))
    values = np.zeros(grid.shape)
    values[0, 2] = 1  # left and posterior
    page = panels_page("Maps", [Panel("One", parts=[Picture("Hot", values, grid)])], ["Take care."])
    image = Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]+)', page)[1])))
    pixels = np.array(image.convert("RGBA"))
    assert np.unravel_index(pixels[..., 0].argmax(), pixels.shape[:2]) == (2, 3)
    width, height = map(float, re.search(r"scale\((\S+) (\S+)\)", page).groups())
    assert height / width == pytest.approx(80 / 20)
    assert "Take care." in page


def test_a_large_grid_stays_small_keeps_its_strongest_voxel_and_says_so():
    data = np.ones((1, 80, 80, 20, 1), np.complex64) * line(2.0)[:64]
    data[0, 33, 47, 11] *= 5
    page = page_of(data, GRID.with_shape((80, 80, 20)))
    packed = json.loads(re.search(r'id="voxel-data">(.*?)</script>', page)[1])
    assert len(page) < 4e6
    assert "of 128000 voxels" in page
    assert (33 * 80 + 47) * 20 + 11 in np.frombuffer(base64.b64decode(packed["voxels"]), "<i4")


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 7, 1), (1, 1, 7), (3, 1, 4)])
@pytest.mark.parametrize("value", [0, np.nan])
def test_thin_grids_without_signal_give_a_page(shape, value):
    page = page_of(np.full((1, *shape, 16), value, complex), GRID.with_shape(shape))
    assert "Chemical shift" in page
    assert not re.search(r'[ML "]nan\b', page)


@pytest.mark.parametrize("y", [[], [3.0], [0, 0], [np.nan, np.inf], [-1, 1e-30, 1e30]])
@pytest.mark.parametrize("log_y", [False, True])
def test_degenerate_curves_are_drawn_with_finite_coordinates(y, log_y):
    plot = Plot("Odd", {"y": (np.arange(len(y)), np.array(y))}, log_y=log_y)
    page = panels_page("Plots", [Panel("One", parts=[plot])])
    assert "<svg" in page
    assert not re.search(r'[ML "](nan|inf)\b', page)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_click_shows_that_voxel_in_the_chosen_slice_and_frame(tmp_path):
    data = np.ones((2, *GRID.shape, 1)) * line(2.0)
    data[1, 4, 1, 2] = 0.5 * line(3.2)
    # Read runs to the right of the patient and phase to the front, so both are reversed on screen.
    click = """<script>
    document.querySelector("[name=plane]").value = 2;
    document.querySelector("[name=frame]").selectedIndex = 1;
    const ground = document.querySelector(".ground"), box = ground.getBoundingClientRect();
    ground.dispatchEvent(new MouseEvent("click", {
      bubbles: true, clientX: box.left + box.width * 1.5 / 6, clientY: box.top + box.height * 3.5 / 5}));
    </script></body>"""
    path = tmp_path / "report.html"
    page = page_of(data, dimensions=(Dimension("set", (0, 1)),))
    path.write_text(page.replace("</body>", click), encoding="utf-8")
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", path.as_uri()]
    shown = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    x, y, z = transform(GRID.affine, np.array([4, 1, 2]))
    assert f"Voxel (4, 1, 2) at R {-x:.1f}, P {y:.1f}, S {z:.1f} mm" in shown
    assert peak_ppm(shown) == pytest.approx(3.2, abs=0.02)


@pytest.mark.parametrize("exported", [False, True])
def test_an_export_is_not_said_to_have_one_average_and_one_channel(exported):
    data = np.tile(line(2.0), (1, *GRID.shape, 1))
    spectra = Spectra(data, 1 / 1200, 123.2e6, "1H", 4.65, GRID, "csi")
    run = Run(Header(123.2e6).having(image_space=exported), spectra=spectra)
    run.quality |= {"channels": 1, "repeats": [1, 1]}
    page = recon_page(run, {})
    for words in ("Averages", "Receive channels", "Repeats of an encode"):
        assert (words in page) != exported
