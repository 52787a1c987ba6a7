"""A whole examination of a real head, with an operator at the page in Chromium."""

import io
import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import highdicom
import numpy as np
import pydicom
from PIL import Image
from playwright.sync_api import expect

from mrsinode.replaying.examination import PlayedExamination
from readers.encode_table import read_encode_table
from readers.masks import read_mask
from readers.volumes import read_anatomy
from recon_core.model.geometry import transform
from recon_core.phantoms.head import LESION
from recon_core.phantoms.head_scan import scan_head, slab_through
from tests.support.console import Screen, browser_page
from tests.support.data import real
from tests.support.examination import archive, until
from tests.support.receiving import receiving_node

CENTRE_MM, RADIUS_MM, DEPTH_MM = np.array([26.4, -38.0, 15.0]), 19.0, 24.0  # left and frontal
NAME = "<img src=x>Läsion"
TOKEN = "a-token-of-this-test"


def head_with_lesion():
    labels = read_mask([real("anatomy/head-labels.nii.gz")])
    offset = transform(labels.affine, np.moveaxis(np.indices(labels.data.shape), 0, -1)) - CENTRE_MM
    inside = (np.hypot(offset[..., 0], offset[..., 1]) < RADIUS_MM) & (np.abs(offset[..., 2]) < DEPTH_MM / 2)
    return replace(labels, data=np.where(inside, LESION, labels.data))


def scanners_grey(files, mm):
    """The pixels at points in LPS, by the plain rule of PS3.3 C.7.6.2."""
    images = [pydicom.dcmread(path) for path in files]
    across, down = np.reshape(np.array(images[0].ImageOrientationPatient, float), (2, 3))
    offsets = mm[:, None] - np.array([image.ImagePositionPatient for image in images], float)
    nearest = np.abs(offsets @ np.cross(across, down)).argmin(axis=1)
    own = offsets[np.arange(len(mm)), nearest]
    rows, columns = (
        np.round(own @ np.array([down, across]).T / np.array(images[0].PixelSpacing)).astype(int).T
    )
    return np.array([image.pixel_array for image in images])[nearest, rows, columns]


def assert_shows_the_head_radiologically(page, files):
    for view, right, down in (
        ("transverse", 0, [0, 1, 0]),
        ("coronal", 0, [0, 0, -1]),
        ("sagittal", 1, [0, 0, -1]),
    ):
        page.get_by_role("button", name=view).click()
        screen = Screen(page, view)
        directions = screen.mm_per_pixel / np.linalg.norm(screen.mm_per_pixel, axis=1, keepdims=True)
        assert np.allclose(directions, [np.eye(3)[right], down], atol=0.01)
        steps = np.random.default_rng(0).integers(-120, 120, (2000, 2))
        x, y = (screen.middle + steps).astype(int).T
        shown = np.array(Image.open(io.BytesIO(page.screenshot())))[
            y, x, 2
        ]  # the slab's yellow has little blue
        truth = scanners_grey(files, screen.origin + (steps + 0.5) @ screen.mm_per_pixel)
        assert np.corrcoef(shown, truth)[0, 1] > 0.9
    expect(page.locator("#transverse")).to_have_attribute(
        "aria-label", "Transverse view: R on the left, L on the right, A at the top"
    )


def forecast(page):
    expect(page.locator("#forecast")).not_to_have_class("stale")
    rows = [row.split("\t") for row in page.locator("#forecast tbody tr").all_inner_texts()]
    return {name: [float(cell.split()[0]) for cell in cells] for name, *cells in rows}


def draw_the_lesion(page):
    Screen(page, "sagittal").drag(CENTRE_MM)
    page.get_by_role("button", name="Transverse").click()
    page.click("#centre-here")
    page.click("#add-label")
    page.keyboard.type(NAME)
    page.fill("#depth", f"{DEPTH_MM:.1f}".replace(".", ","))
    screen = Screen(page, "transverse")
    page.get_by_role("button", name="Polygon").click()
    for angle in np.arange(12) * np.pi / 6:
        page.mouse.click(*screen.pixel(CENTRE_MM + RADIUS_MM * np.array([np.cos(angle), np.sin(angle), 0])))
    page.keyboard.press("Enter")
    drawn = forecast(page)
    assert list(drawn) == ["brain", "scalp", NAME, "other"]

    slip = [CENTRE_MM * [-1, -1, 1], CENTRE_MM * [-1, 0, 1]]  # in the other hemisphere
    page.keyboard.press("b")
    screen.drag(*slip)
    assert forecast(page)[NAME][0] > 1.3 * drawn[NAME][0]
    page.keyboard.press("e")
    screen.drag(*slip)
    assert forecast(page) == drawn
    page.click("#undo")
    assert forecast(page) != drawn
    page.keyboard.press("Control+z")
    assert forecast(page) == drawn


def plan_fslam(page, folder):
    page.select_option("#method", "slam")
    page.fill("#encodes", "4x4")
    central = forecast(page)
    page.click("#plan")
    expect(page.locator("#forecast-notes")).to_contain_text("16 planned encodes")
    expect(page.locator("#plans")).to_contain_text("of the signal")
    assert forecast(page)[NAME][2] < central[NAME][2]
    with page.expect_download() as download:
        page.get_by_role("link", name="Table").click()
    download.value.save_as(folder / "encodes.txt")
    table = read_encode_table(folder / "encodes.txt")
    assert table.k.shape == (16, 3) and not np.allclose(table.k, table.k.round())

    page.select_option("[name=kind]", "press")
    page.fill("[name=te_ms]", "2,5")
    page.get_by_role("button", name="Write sequence").click()
    expect(page.locator("#order-message")).to_contain_text("TE")
    page.fill("[name=te_ms]", "40")
    page.get_by_role("button", name="Write sequence").click()
    expect(page.locator("#sequences")).to_contain_text("TE 40 ms")
    with page.expect_download() as download:
        page.locator("#sequences a").first.click()
    kept = folder / "node" / "planned" / download.value.suggested_filename
    assert download.value.path().read_bytes() == kept.read_bytes()


def scan_while_watching(page, played, address):
    """The scanner slows down after its first encodes, until the page has shown the spectra so far."""
    seen = threading.Event()

    def pace(_, done, total):
        if done > 0.2 * total:
            seen.wait(0.3)

    with ThreadPoolExecutor(1) as pool:
        scan = pool.submit(played.send_csi, address, progress=pace)
        try:
            expect(page.locator("#result-title")).to_have_text(re.compile("So far: [0-9]+ encodes"))
            expect(page.locator("#spectra")).to_be_visible()
        finally:
            seen.set()
        return scan.result()


def choline_over_naa(spectrum):
    fid = np.frombuffer(spectrum.SpectroscopyData, np.complex64)
    hz = np.fft.fftfreq(len(fid), 1 / spectrum.SpectralWidth)
    ppm, magnitude = 4.65 + hz / spectrum.TransmitterFrequency, np.abs(np.fft.fft(fid))
    choline, naa = (magnitude[np.abs(ppm - shift) < 0.06].max() for shift in (3.2, 2.01))
    return choline / naa


def assert_returns_the_lesion(files):
    objects = {name: pydicom.dcmread(io.BytesIO(content)) for name, content in files.items()}
    brain, lesion = (objects[f"spectra_label00{label}.dcm"] for label in (1, 3))
    assert choline_over_naa(lesion) > 1.5 > 0.8 > choline_over_naa(brain)
    assert lesion.PatientID == "ANON"

    (seg,) = (highdicom.seg.Segmentation.from_dataset(o) for o in objects.values() if o.Modality == "SEG")
    segments = [(own.SegmentLabel, own.SegmentAlgorithmType) for own in seg.SegmentSequence]
    assert [name for name, _ in segments] == ["brain", "scalp", NAME]
    assert [kind == "AUTOMATIC" for _, kind in segments] == [True, True, False]
    volume = seg.get_volume(combine_segments=True)
    mm = transform(volume.affine, np.argwhere(volume.array == 3))
    assert np.abs(mm.mean(axis=0) - CENTRE_MM).max() < 1.0
    radii, depths = np.hypot(*(mm - CENTRE_MM)[:, :2].T), np.abs(mm - CENTRE_MM)[:, 2]
    assert radii.max() < RADIUS_MM + 1 and depths.max() < DEPTH_MM / 2 + 1
    drawn_mm3 = 3 * RADIUS_MM**2 * DEPTH_MM  # a prism on a regular 12-gon
    assert abs(len(mm) * abs(np.linalg.det(volume.affine)) / drawn_mm3 - 1) < 0.06


def test_from_the_images_to_the_lesions_spectrum(tmp_path, quick, in_thread, shared_outlines):
    files, labels = sorted(real("anatomy/head-t1").iterdir()), head_with_lesion()
    exam = read_anatomy(real("anatomy/head-t1")).exam
    played = PlayedExamination(scan_head(labels, slab_through(labels), exam, points=512, channels=2))
    with (
        archive() as (pacs, stored),
        receiving_node(tmp_path / "node", console_port=0, console_token=TOKEN, dicom_to=pacs) as running,
        browser_page(longest_pause_ms=400) as page,
    ):
        page.goto(running.node.console_url)
        page.fill("[name=token]", TOKEN)
        page.keyboard.press("Enter")
        expect(page.locator("#patient")).to_have_text("No examination yet")
        running.send(files)
        expect(page.locator("#labels li")).to_have_count(2)
        expect(page.locator("#patient")).to_contain_text("Anonymous · ID ANON")
        page.uncheck("#overlay")
        assert_shows_the_head_radiologically(page, files)
        draw_the_lesion(page)
        plan_fslam(page, tmp_path)
        page.click("#approve")
        expect(page.locator("#mask-state")).to_contain_text("Approved at")

        address = f"127.0.0.1:{running.port}"
        played.send_noise(address)
        assert_returns_the_lesion(scan_while_watching(page, played, address).dicom)
        expect(page.locator("#result-notes")).to_contain_text("With an approved mask")
        expect(page.locator("#spectra")).to_have_attribute(
            "aria-label", f"Spectra of brain, scalp, {NAME}, other"
        )

        page.get_by_label("Name of label 3").fill("tumour")
        page.click("#again")
        expect(page.locator("#result-message")).to_contain_text("not approved")
        page.click("#approve")
        expect(page.locator("#mask-state")).to_contain_text("Approved at")
        page.click("#again")
        expect(page.locator("#spectra")).to_have_attribute(
            "aria-label", "Spectra of brain, scalp, tumour, other"
        )
        summaries = [json.loads(path.read_bytes()) for path in sorted(tmp_path.glob("node/2*/summary.json"))]
        assert [summary["compartments"][3]["name"] for summary in summaries] == [NAME, "tumour"]

        outbox = running.node.site.outbox
        until(lambda: not outbox.pending() and not running.node.site.journal.unfinished())
        stored.clear()
        page.click("#send")
        expect(page.locator("#result-message")).to_contain_text("for the PACS")
        until(lambda: not outbox.pending())
        assert {"MR", "SEG"} <= {own.Modality for own in stored.values()}
        assert all("repeat" in own.SeriesDescription for own in stored.values())
        assert page.locator("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 1280
