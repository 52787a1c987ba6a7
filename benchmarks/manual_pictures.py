"""The walk-throughs' pictures: `python -m benchmarks.manual_pictures [file] [inline] [fslam]`.

It runs their commands as written, does in Chromium what the text says, and photographs what comes.
"""

import io
import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image
from playwright.sync_api import Locator, Page, expect, sync_playwright

from recon_core.model.geometry import transform
from recon_core.phantoms.head import LESION, synthetic_head
from tests.support.console import OFFLINE, Screen
from tests.support.data import tool
from tests.support.manual import DOCS, blocks, commands, printed_until, run, started, steps

PICTURES = DOCS.resolve() / "img"
REPORT_WINDOW, CONSOLE_WINDOW = {"width": 1400, "height": 4000}, {"width": 1360, "height": 800}
MARGIN = 8  # pixels
OUTLINE_MM = np.array([19.0, 22.0, 0])  # half the tumour's width and length


def follow(name: str) -> None:
    for step in steps(name).values():
        for block in blocks(step, "sh"):
            for words in commands(block):
                run(words)


def section(page: Page, report: str, title: str) -> Locator:
    page.set_viewport_size(REPORT_WINDOW)
    page.goto(Path(report).absolute().as_uri())
    return page.locator("section", has=page.get_by_role("heading", name=re.compile(f"^{title}"))).first


def keep(parts: Locator, name: str) -> None:
    """The box around these parts. The window is tall, so that no bar lies over them."""
    parts.first.scroll_into_view_if_needed()
    boxes = [box for part in parts.all() if (box := part.bounding_box())]
    low = np.min([(box["x"], box["y"]) for box in boxes], axis=0) - MARGIN
    high = np.max([(box["x"] + box["width"], box["y"] + box["height"]) for box in boxes], axis=0) + MARGIN
    picture = Image.open(io.BytesIO(parts.page.screenshot())).convert("RGB").crop((*low, *high))
    picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    picture.save(PICTURES / name, optimize=True)


def file(page: Page) -> None:
    follow("walk-file.md")
    keep(section(page, "csi/report.html", "Maps").locator(".parts > *"), "walk-maps.png")
    keep(section(page, "levels/report.html", "Fit").locator(".fit", has_text="tumour"), "walk-fit.png")


def fslam(page: Page) -> None:
    follow("walk-fslam.md")
    response = section(page, "plan/report.html", "Response")
    keep(response.locator(".parts > *", has_text=re.compile("(central|planned) encodes")), "walk-plan.png")
    keep(section(page, "heart.html", "One TR"), "walk-sequence.png")
    keep(section(page, "planned/report.html", "Fit").locator(".fit", has_text="heart"), "walk-heart.png")


def outline_the_tumour(page: Page) -> None:
    head = synthetic_head().labels
    centre = transform(head.affine, np.argwhere(head.data == LESION)).mean(axis=0)
    for view in ("sagittal", "transverse"):
        Screen(page, view).drag(centre)
    page.click("#add-label")
    page.keyboard.type("tumour\n")
    page.get_by_role("button", name="Polygon").click()
    screen = Screen(page, "transverse")
    for angle in np.arange(12) * np.pi / 6:
        page.mouse.click(*screen.pixel(centre + OUTLINE_MM * [np.cos(angle), np.sin(angle), 0]))
    page.keyboard.press("Enter")
    expect(page.locator("#forecast")).to_contain_text("tumour")


def keep_console(page: Page, spectra: str, name: str) -> None:
    expect(page.locator("#spectra")).to_have_attribute("aria-label", re.compile(spectra))
    expect(page.locator("#forecast")).not_to_have_class("stale")
    page.mouse.move(0, 0)
    page.wait_for_timeout(3000)  # for the queue to the archive
    page.screenshot(path=PICTURES / name, quality=72)


def inline(page: Page) -> None:
    (words,) = commands(blocks(steps("walk-inline.md")[1], "sh")[0])
    with started([*words, "--scan-seconds", "0"]) as demo:
        page.set_viewport_size(CONSOLE_WINDOW)
        page.goto(re.findall(r"Console on (\S+)", printed_until(demo, "Ctrl-C"))[0])
        keep_console(page, "brain", "walk-arrived.jpg")
        outline_the_tumour(page)
        page.click("#approve")
        expect(page.locator("#mask-state")).to_contain_text("Approved at")
        page.click("#again")
        keep_console(page, "tumour", "console.jpg")


def main() -> None:
    walks = {walk.__name__: walk for walk in (file, inline, fslam)}
    expect.set_options(timeout=90_000)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=tool("chromium"), args=OFFLINE.split()).new_page()
        for name in sys.argv[1:] or walks:
            with TemporaryDirectory() as folder, chdir(folder):
                walks[name](page)


if __name__ == "__main__":
    main()
