"""Talking to a console: by plain HTTP, and as an operator in Chromium."""

import base64
import gzip
import json
import re
import zlib
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPMessage
from urllib.parse import urlsplit

import numpy as np

from tests.support.data import tool

OFFLINE = (
    "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
)
HASTE = "const wait = setTimeout; window.setTimeout = (work, ms) => wait(work, Math.min(ms, LONGEST));"


@dataclass
class Answer:
    status: int
    headers: HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


def ask(url, path, content=None, headers=(), body=None):
    """A POST if there is JSON `content` or a `body`. The path goes as it is."""
    if content is not None:
        body, headers = json.dumps(content), {"Content-Type": "application/json", **dict(headers)}
    with closing(HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=120)) as link:
        link.request("GET" if body is None else "POST", path, body, dict(headers))
        response = link.getresponse()
        return Answer(response.status, response.headers, response.read())


def unpacked_board(content):
    """Its description, picture, labels and what lies under them."""
    line, _, rest = gzip.decompress(content).partition(b"\n")
    about = json.loads(line)
    volumes = np.frombuffer(rest, np.uint8).reshape(3, *about["shape"][::-1])
    return about, *(volume.T.copy() for volume in volumes)


def drawing(anatomy, indices, labels):
    voxels = base64.b64encode(zlib.compress(indices.astype("u1").tobytes("F"))).decode()
    return {"anatomy": anatomy, "labels": labels, "voxels": voxels}


@contextmanager
def browser_page(width=1280, height=800, longest_pause_ms=None):
    """On leaving, the page must have had no script error, and have asked no other host."""
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=90_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"), args=OFFLINE.split())
        page, faults, hosts = browser.new_page(viewport={"width": width, "height": height}), [], set()
        page.set_default_timeout(90_000)
        if longest_pause_ms:
            page.add_init_script(HASTE.replace("LONGEST", str(longest_pause_ms)))
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "console",
            lambda said: re.search("Content.Security|Error:", said.text) and faults.append(said.text),
        )
        page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
        yield page
        browser.close()
    assert not faults, faults
    assert hosts == {"127.0.0.1"}


class Screen:
    """Where points of the patient lie in one view, as the page's own read-out of the pointer tells."""

    def __init__(self, page, view):
        self.page, self.box = page, page.locator(f"#{view}").bounding_box()
        middle = np.array([self.box["x"] + self.box["width"] / 2, self.box["y"] + self.box["height"] / 2])
        self.middle = np.round(middle)
        self.origin = self.read(self.middle)
        self.mm_per_pixel = (
            np.array([self.read(self.middle + step) - self.origin for step in 60 * np.eye(2)]) / 60
        )

    def read(self, pixel):
        self.page.mouse.move(*pixel)
        found = re.findall(r"([RLAPFH]) ([0-9.]+)", self.page.text_content("#position"))[:3]
        return np.array([float(mm) * (1 if side in "LPH" else -1) for side, mm in found])

    def pixel(self, mm):
        return self.middle + np.linalg.lstsq(self.mm_per_pixel.T, np.subtract(mm, self.origin))[0]

    def drag(self, *points_mm):
        self.page.mouse.move(*self.pixel(points_mm[0]))
        self.page.mouse.down()
        for mm in points_mm[1:]:
            self.page.mouse.move(*self.pixel(mm))
        self.page.mouse.up()
