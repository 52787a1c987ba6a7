"""A small fitted run for the report, and what a browser makes of a page."""

import base64
import html
import json
import re
import subprocess

import numpy as np

from gadgets.chain.run import Run
from recon_core.model.fitted import FitOutcome
from recon_core.model.geometry import Grid
from recon_core.model.header import Header
from recon_core.model.spectra import Spectra

MARKUP = '<img src=x onerror="a()"></script><!--{0}'


def fitted_run(shape, points=256):
    """Voxel i holds a line of amplitude i + 1 and phase 2. The second metabolite is always flagged."""
    grid, times = Grid(shape, [120, 150, 60]), np.arange(points) / 1200
    amplitude = np.arange(1.0, grid.size + 1)[None, :, None] * [1, 0.125]
    line = np.exp(2j + 2j * np.pi * -300 * times - 20 * times).astype(np.complex64)
    model = amplitude[..., :1].astype(np.float32) * line
    spectra = Spectra(model.reshape(1, *shape, -1), 1 / 1200, 123.2e6, "1H", 4.65, grid, "csi")
    flags = np.broadcast_to(np.array(["", MARKUP]), amplitude.shape).copy()
    columns = {"shift_ppm": np.full(amplitude.shape, 2.215)}
    phase = np.full((1, grid.size), 2.0)
    fit = FitOutcome(("NAA", MARKUP), amplitude, 0 * amplitude + [3, 45], flags, columns, model.copy(), phase)
    return Run(Header(123.2e6), spectra=spectra, fit=fit)


def held(page):
    packed = json.loads(re.search(r'id="voxel-data">(.*?)</script>', page)[1])
    return set(np.frombuffer(base64.b64decode(packed["voxels"]), "<i4").tolist())


def in_chromium(page, folder):
    """The JSON that the page's last script leaves as its body."""
    path = folder / "report.html"
    path.write_text(page, encoding="utf-8")
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    command = ["chromium", *flags.split(), f"--user-data-dir={folder / 'profile'}", path.as_uri()]
    shown = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(html.unescape(re.search("<body.*?>(.*)</body>", shown, re.S)[1]))
