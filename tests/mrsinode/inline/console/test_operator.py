"""What comes between an operator and a drawing, in Chromium. Small images are filed without DICOM."""

import asyncio
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from playwright.sync_api import expect

from mrsinode.inline.console.workers import Worker
from mrsinode.inline.examination.gallery import Gallery, Series, Verdict
from mrsinode.inline.examination.record import Examination
from recon_core.model.geometry import transform
from tests.support.console import Screen, browser_page
from tests.support.receiving import EXAM, noise_volume, receiving_node

IMAGE = noise_volume((60, 40, 14), np.eye(3))  # centred on 11, -7, 23
NUMBERS = count(1)


@pytest.fixture(scope="module")
def console(tmp_path_factory):
    folder = tmp_path_factory.mktemp("node")
    with (
        pytest.MonkeyPatch.context() as patch,
        receiving_node(folder, dicom_port=None, console_port=0) as running,
        browser_page(longest_pause_ms=60) as page,
    ):
        patch.setattr(Worker, "run", staticmethod(asyncio.to_thread))  # a process takes seconds to start
        page.on("dialog", lambda dialog: dialog.accept())
        page.goto(running.node.console_url)
        yield page, folder


class Patient:
    def __init__(self, folder, name="Müller^Eva"):
        self.id = f"P-{(number := next(NUMBERS))}"
        self.exam = replace(EXAM, patient_name=name, patient_id=self.id, frame_of_reference_uid=f"1.{number}")
        self.gallery = Gallery(Examination(folder, self.exam))

    def image(self, part=np.s_[:]):
        image = replace(IMAGE, data=IMAGE.data[:, :, part], name="t1", exam=self.exam)
        image = replace(
            image, affine=image.affine @ [*np.eye(4)[:2], [0, 0, 1, part.start or 0], np.eye(4)[3]]
        )
        self.anatomy = self.gallery.keep("anatomy", image)
        self.gallery.file_series("t1", Series(time=1, anatomies=[self.anatomy]))

    def mask(self, box, name, **fields):
        data = np.zeros(IMAGE.data.shape, np.uint8)
        data[box] = 1
        mask = replace(IMAGE, data=data, label_names={1: name}, exam=self.exam, **fields)
        return self.gallery.keep("mask", mask)

    def propose(self):
        self.gallery.file_verdict(self.anatomy, Verdict(mask=self.mask(np.s_[5:55], "brain", automatic=(1,))))

    def show(self, page):
        page.locator("#examinations button", has=page.get_by_text(self.id, exact=True)).click()
        expect(page.locator("#patient")).to_contain_text(f"ID {self.id}")
        expect(page.locator("#add-label")).to_be_enabled()


def dab(page, name):
    """Returns where."""
    page.click("#add-label")
    page.keyboard.type(f"{name}\n")
    screen = Screen(page, "transverse")
    screen.drag(mm := screen.origin + np.array([20, -15, 0]))
    return mm


def test_a_drawing_moves_with_a_growing_series_and_onto_a_late_proposal(console):
    page, folder = console
    patient = Patient(folder)
    patient.image(np.s_[2:])
    patient.show(page)
    mm = dab(page, "GTV")
    patient.image()
    expect(page.locator("#image-notes")).to_contain_text("More images of this series have come, and")
    patient.propose()
    expect(page.locator("#image-notes")).to_contain_text("The proposal has come")
    patient.gallery.file_series("seg", Series(time=2, mask=patient.mask(np.s_[:4], "eye")))
    expect(page.locator("#mask-state")).to_contain_text("Another mask has come")
    expect(page.locator("#start")).to_have_value("proposal")
    page.click("#approve")
    expect(page.locator("#mask-state")).to_contain_text("Approved at")
    mask = patient.gallery.load("mask", patient.gallery.mask().digest)
    assert (mask.data.shape, mask.label_names, mask.automatic) == ((60, 40, 14), {1: "brain", 2: "GTV"}, (1,))
    assert np.abs(transform(mask.affine, np.argwhere(mask.data == 2)).mean(axis=0) - mm).max() < 1
    assert np.count_nonzero(mask.data) == 50 * 40 * 14


def test_nothing_of_one_patient_shows_under_the_next(console):
    page, folder = console
    first, second = Patient(folder), Patient(folder, "Wolfeschlegelsteinhausen-Bergerdorff" * 3)
    first.image()
    first.show(page)
    dab(page, "heart")
    page.get_by_label("Nucleus").fill("31P")
    page.get_by_label("FOV, slice").fill("20,5 mm")
    page.select_option("#method", "slam")
    page.fill("#plan-encodes", "99")
    page.route(
        "**/plan", lambda route: route.fulfill(status=400, json={"error": "Too many."})
    )  # saves a process
    page.click("#plan")
    expect(page.locator("#plan-message")).to_have_text("Too many.")
    expect(page.locator("#forecast")).to_contain_text("heart")

    second.image()
    page.evaluate(
        """id => new MutationObserver(() => {
            const text = document.body.innerText;
            window.mixed ||= text.includes(`ID ${id}`) && /heart|Too many/.test(text);
        }).observe(document.body, {subtree: true, childList: true})""",
        second.id,
    )
    second.show(page)
    assert page.evaluate("window.mixed") is False
    fields = (page.get_by_label("Nucleus"), page.get_by_label("FOV, slice"), page.locator("#method"))
    assert [field.input_value() for field in fields] == ["1H", "15", "slam-star"]
    expect(page.locator("#plan-encodes")).to_have_value("4x4")
    expect(page.locator("#patient .id")).to_be_in_viewport(ratio=1)
    assert not (first.gallery.mask() or second.gallery.mask())

    first.gallery.file_series("late", Series(time=3, problems=["A late series."]))
    first.gallery.examination.folder.touch()
    expect(page.locator("#examinations button").first).to_contain_text(first.id)
    expect(page.locator("#patient")).to_contain_text(f"ID {second.id}")


def test_keys_typing_and_a_node_that_was_away(console):
    page, folder = console
    patient = Patient(folder)
    patient.image()
    patient.show(page)
    page.fill("#depth", "2 cm")
    dab(page, "heart")
    expect(page.locator("#undo")).to_be_disabled()
    page.fill("#depth", "12,5 mm")
    page.keyboard.press("Enter")
    page.mouse.move(0, 0)
    page.keyboard.press("ArrowUp")
    expect(page.get_by_label("Transverse slice")).to_have_value("8")

    screen = Screen(page, "transverse")
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    held = screen.read(screen.middle)
    page.mouse.down(button="middle")
    assert np.allclose(screen.read(screen.middle + 40), held, atol=0.11)
    page.mouse.up(button="middle")

    page.fill("#size", "40")
    page.route("**/forecast", lambda route: route.abort())
    page.mouse.click(*screen.middle)
    expect(page.locator("#forecast-notes")).to_have_text("The node does not answer.")
    page.unroute("**/forecast")
    expect(page.locator("#forecast")).to_contain_text("heart")

    page.keyboard.press("p")
    page.mouse.click(*screen.middle)
    page.click("#approve")
    expect(page.locator("#mask-state")).to_contain_text("An outline is still open")

    page.set_viewport_size({"width": 853, "height": 533})  # 1280 × 800 at 150%
    width = page.evaluate("document.documentElement.scrollWidth")
    page.set_viewport_size({"width": 1280, "height": 800})
    assert width == 853


def test_the_page_says_what_waits_and_nothing_moves(console, monkeypatch):
    page, _ = console
    before = page.locator("#centre").bounding_box()
    with monkeypatch.context() as patch:
        patch.setattr("mrsinode.inline.receiving.dispatcher.Dispatcher.waits_for_disk", lambda _: True)
        expect(page.locator("#waiting")).to_contain_text("waiting for room on the node's disk")
        expect(page.locator("#waiting")).to_be_in_viewport()
        assert page.locator("#centre").bounding_box() == before
    expect(page.locator("#waiting")).to_be_empty()
