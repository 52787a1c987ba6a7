"""Figures are named in words, and compartments are shown tissue first and phased."""

import ast
import re
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

import gadgets
from gadgets.chain.inputs import AUTOMATIC
from mrsinode.planning.report import SETTINGS
from mrsinode.report import recon_page
from mrsinode.report.words import CONSTANTS, QUALITY, STAGES, WITHIN, readable
from mrsinode.sequencing.report import LIMITS
from protocols.pulseq.limits import Scanner
from recon_core.fitting.prior import Peak, Prior
from recon_core.model.facts import stating
from recon_core.model.spectra import Compartments
from recon_core.planning.search import Goal
from tests.support.reports import fitted_run

ROOT = Path(gadgets.__file__).parents[1]
RECORDS = {"quality": QUALITY, "constants": CONSTANTS, "timings_s": STAGES, "used": WITHIN["fit"]}


def entries(node):
    return zip(node.keys, node.values, strict=True) if isinstance(node, ast.Dict) else ()


def writes(tree):
    """(record, key, value) for each way in which the source writes to a record."""
    for node in ast.walk(tree):
        match node:
            case ast.Assign(targets=[ast.Subscript(value=record, slice=key), *_], value=value):
                yield record, key, value
            case ast.Call(func=ast.Attribute(value=record, attr="setdefault"), args=[key, value]):
                yield record, key, value
            case (
                ast.AugAssign(target=record, value=both)
                | ast.Call(func=ast.Attribute(value=record, attr="update"), args=[both])
            ):
                yield from ((record, key, value) for key, value in entries(both))
            case ast.Call(func=ast.Attribute(attr="measured"), args=[key, value]):
                yield ast.Name("quality"), key, value
            case ast.Call(func=ast.Attribute(attr="altered"), keywords=given):
                yield from ((ast.Name("constants"), ast.Constant(k.arg), k.value) for k in given)


def test_every_key_that_the_source_writes_has_its_words():
    seen, lacking = set(), []
    for path in [*(ROOT / "gadgets").rglob("*.py"), *(ROOT / "mrsinode").rglob("*.py")]:
        if not re.search(
            r"quality|constants|timings_s|\.altered|\(\w*(Gadget|Method|Slam)\)",
            text := path.read_text("utf-8"),
        ):
            continue
        for top in ast.parse(text).body:
            own = (
                re.search(r"^    name = '(.+)'$", ast.unparse(top), re.M)
                if isinstance(top, ast.ClassDef)
                else None
            )
            if own and "gadgets" in path.relative_to(ROOT).parts and own[1] not in STAGES:
                lacking.append((path.name, own[1]))
            for record, key, value in writes(top):
                known = RECORDS.get(getattr(record, "attr", getattr(record, "id", "")))
                if known is None or not isinstance(name := getattr(key, "value", None), str):
                    continue
                seen.add(name)
                if name not in known and not (own and f"{own[1]}_{name}" in known):  # as `altered` names it
                    lacking.append((path.name, name))
                inner = {k.value for k, _ in entries(value) if isinstance(k, ast.Constant)} - {"labels"}
                lacking += [(path.name, name, k) for k in inner - set(WITHIN.get(name, ()))]
    assert lacking == []
    assert seen >= {
        "readouts_used",
        "spice_drift_hz",
        "phase_added_deg",
        "lorentzian_hz",
        "total",
        "water_mm",
    }


def test_keys_that_are_made_from_names_have_their_words():
    def names(*kinds):
        return {field.name for kind in kinds for field in fields(kind)} - {"name"}

    assert names(Peak, Prior) <= set(WITHIN["fit_prior"])
    assert names(Scanner) <= set(LIMITS) and names(Goal) <= set(SETTINGS)
    searched = {f"{a}_{b}_ppm" for a in ("frequency", "phase") for b in ("reference", "search")}
    assert searched | {f"automatic_{name}" for name in AUTOMATIC} <= set(CONSTANTS)


@pytest.mark.parametrize(
    ("key", "said"),
    [("peak_snr", "Peak SNR"), ("drift_hz", "Drift, Hz"), ("my-gadget", "My gadget"), ("tCr", "tCr")],
)
def test_the_keys_of_a_users_gadget_are_readable(key, said):
    assert readable(key) == said


def compartments(steps=()):
    """Each has a line with a phase of 2 radians."""
    run = fitted_run((3, 1, 1))
    image = np.arange(3).reshape(3, 1, 1)
    parts = Compartments((0, 1, 2), ("other", "scalp", "tumour"), image, run.spectra.grid)
    run.spectra = replace(run.spectra, data=run.spectra.fids, compartments=parts, steps=steps)
    return run


def first_view(run):
    """Each plot's title, and whether its curve points up."""
    view = recon_page(run, {}).split(">Spectra</h2>")[1].split('<div class="parts">')[1]
    found = re.findall(r'<figcaption>(.*?)<.*?class="curve"[^>]* d="(.*?)"', view)
    heights = [-np.array(re.findall(r" ([\d.]+)", path), float) for _, path in found]
    return [title for title, _ in found], [np.median(y) < y.min() + 0.1 * np.ptp(y) for y in heights]


def test_a_page_shows_words_for_keys_and_loses_no_value():
    run = compartments()
    run.quality = {
        "readouts_used": 48,
        "Readouts used": 49,
        "blurring": {"labels": [0, 1, 2], "ppm": [7, 8, 9]},
    }
    run.constants = {"fit": {"t1_s NAA": {"value": 1.41, "source": "a table"}}}
    run.timings_s = {"ecc": 0.5}
    page = recon_page(run, {})
    assert "<dt>Readouts used</dt><dd>48</dd>" in page and "<dd>49</dd>" in page
    assert "<th>tumour (label 2)</th><td>9</td>" in page
    assert page.count("T1 of NAA, s") == 1 and "t1_s" not in page and STAGES["ecc"] in page


def test_the_fits_constants_have_their_own_panel_with_the_caveats_that_apply():
    run = compartments()
    run.constants = {"centre_ppm": 4.65, "fit": {"flip_deg": {"value": 30, "source": "fit.flip_deg"}}}
    page = recon_page(run, {})
    titles = re.findall("<h2[^>]*>(.*?)</h2>", page)
    assert [own for own in titles if own.startswith(("Const", "Quant"))] == ["Quantification", "Constants"]
    assert "unverified" not in page and "only nominal" not in page
    run.constants["fit"]["flip_deg"]["source"] = "the scan's header"
    run.constants["fit"]["t1_s PCr"] = {"value": 3.8, "source": "a paper; unverified"}
    page = recon_page(run, {})
    assert "not checked against its paper" in page and "only nominal" in page


def test_a_scan_without_geometry_is_given_no_size_place_or_averages():
    for shape in ((1, 1, 1), (2, 1, 1)):
        run = fitted_run(shape)
        run.quality["repeats"] = [1, 1]
        page = recon_page(run, {})
        assert "<dd>120 × 150 × 60 mm" in page and "<dt>Averages" in page and "No geometry" not in page
        run.header, run.quality = replace(run.header, parameters=stating(geometry_known=False)), {}
        page = recon_page(run, {})
        assert "Field of view</dt><dd>not known" in page and "Centre</dt><dd>not known" in page
        assert "<dt>Averages" not in page and ("No geometry" in page) == (shape[0] > 1)


def test_tissue_comes_first_and_is_phased_by_whatever_knows_the_phase():
    run = compartments()
    assert re.findall(r"<figcaption>(\w+)<", recon_page(run, {}))[:3] == ["tumour", "scalp", "other"]
    run.fit.phase[0, 0] = np.nan
    titles = [
        "tumour, phased by the fit",
        "scalp, phased by the fit",
        "other, magnitude: its phase is not known",
    ]
    assert first_view(run) == (titles, [True] * 3)
    run.fit = None
    assert first_view(run)[0] == ["tumour", "scalp", "other"] and "not phased" in recon_page(run, {})
    run.spectra = replace(run.spectra, steps=("Eddy current correction",))
    titles, upright = first_view(run)
    assert titles[0] == "tumour, phased by the water reference" and not any(upright)  # it is as stored
