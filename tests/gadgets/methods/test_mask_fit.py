"""Masks that fit the object pass in silence; displaced ones and those of another head warn."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from gadgets.methods.mask_fit import MISFIT, check_mask_later
from mrsinode.cli import main
from protocols.mrd.files import write_stream
from protocols.nifti import write_volume
from recon_core.model.geometry import Grid
from recon_core.model.header import excited_volume_parameters
from recon_core.model.kspace import Scan, Slab
from recon_core.phantoms.brain import BRAIN, SCALP, TUMOUR, brain_phantom
from recon_core.phantoms.phantom import coordinates, refine
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import simulate
from recon_core.phantoms.spice import spice_scan
from recon_core.phantoms.spiral import spiral_scan
from tests.support.scans import GRID, run_chain


def moved(scan, shift=(0, 0, 0), scale=(1, 1, 1)):
    """The mask, scaled about the centre of the FOV and then shifted by shares of it."""
    to_lps, change = scan.grid.fov_affine, np.diag([*scale, 1.0])
    change[:3, 3] = shift
    return replace(scan.mask, affine=to_lps @ change @ np.linalg.solve(to_lps, scan.mask.affine))


def only(scan, *labels):
    names = {label: scan.mask.label_names[label] for label in labels}
    return replace(scan.mask, data=scan.mask.data * np.isin(scan.mask.data, labels), label_names=names)


def checked(scan, mask, water=True, header=None):
    run = Run(header or scan.header, Inputs(mask=mask), used={"mask"})
    check_mask_later(run, Scan([Slab(scan.grid, [scan.signal], scan.water if water else None)]))
    run.settle()
    return run


def weighted(lipid, weight, k=None, noise_sd=0.5):
    """A scan of a head whose signals are multiplied by `weight(name, u, labels)`."""
    head = brain_phantom(refine(GRID, 2), seed=3, lipid=lipid)
    u = coordinates(head.grid.shape)
    *species, water = (
        replace(own, amplitude=own.amplitude * np.float32(weight(own.name, u, head.labels)))
        for own in (*head.species, head.water)
    )
    head, k = replace(head, species=tuple(species), water=water), full_encodes(GRID.shape) if k is None else k
    return simulate(head, GRID.shape, k, points=128, dwell_s=2e-3, noise_sd=noise_sd, water_k=k)


@cache
def fatty():
    return weighted(5.0, lambda *_: 1)


@pytest.mark.parametrize("water", [True, False], ids=["water", "signal"])
def test_right_masks_and_parts_of_them_are_silent(water):
    scan = fatty()
    parts = [only(scan, TUMOUR), only(scan, BRAIN, TUMOUR), only(scan, SCALP)]
    for mask in (scan.mask, moved(scan, (0.02, 0, 0)), moved(scan, scale=(1.04, 1.04, 1)), *parts):
        run = checked(scan, mask, water)
        assert run.warnings == []
        assert run.quality["mask_fit"]["judged_by"] == ("water" if water else "signal")


@pytest.mark.parametrize("water", [True, False], ids=["water", "signal"])
@pytest.mark.parametrize(
    "change",
    [{"shift": (3 / 12, 0, 0)}, {"shift": (0, -3 / 14, 0)}, {"shift": (-0.16, 0, 0), "scale": (-1, 1, 1)},
     {"scale": (0.75, 0.75, 1)}],
    ids=["shifted along read", "shifted along phase", "mirrored off-centre", "smaller head"],
)  # fmt: skip
def test_wrong_masks_warn(change, water):
    (warning,) = checked(fatty(), moved(fatty(), **change), water).warnings
    assert warning.startswith(MISFIT)


def test_water_shows_a_larger_head_and_a_lesion_in_the_air():
    scan = fatty()
    lesion = replace(moved(scan, (0.32, -0.32, 0)), data=only(scan, TUMOUR).data, label_names={})
    for mask in (moved(scan, scale=(1.3, 1.3, 1)), lesion):
        assert "where there is no signal" in checked(scan, mask).warnings[0]


def test_a_broken_ring_of_strong_lipid_does_not_make_the_brain_air():
    scan = weighted(30.0, lambda name, u, _: (u[..., 0] < 0) if name == "lipid" else 1)
    assert checked(scan, only(scan, BRAIN, TUMOUR), water=False).warnings == []


def test_only_the_excited_volume_counts():
    scan = weighted(1.0, lambda _, u, __: (np.abs(u) < 0.25).all(axis=-1))
    box = Grid((1, 1, 1), GRID.fov_mm * (0.5, 0.5, 1), GRID.centre_mm, GRID.axes)
    stated = replace(scan.header, parameters=excited_volume_parameters(box))
    assert checked(scan, scan.mask).warnings
    assert checked(scan, scan.mask, header=stated).warnings == []


FULL = full_encodes(GRID.shape)


@pytest.mark.parametrize(
    ("options", "nucleus"),
    [({"k": full_encodes((5, 5, 1))}, "1H"), ({"k": FULL[FULL[:, 0] % 2 == 0]}, "1H"),
     ({"k": FULL[FULL[:, 0] < 1]}, "1H"), ({"noise_sd": 200.0}, "1H"), ({}, "31P")],
    ids=["few encodes", "undersampled", "cut short", "noise", "phosphorus"],
)  # fmt: skip
def test_an_image_that_cannot_tell_is_not_asked(options, nucleus):
    scan = weighted(5.0, lambda *_: 1, **options)
    run = checked(scan, moved(scan, (0.25, 0, 0)), water=False, header=replace(scan.header, nucleus=nucleus))
    assert (run.warnings, run.quality) == ([], {})


@pytest.mark.parametrize(
    ("method", "make", "source"),
    [
        ("slam", fatty, "water"),
        ("tikhonov", lambda: spiral_scan((12, 12, 1), echoes=24, channels=1, fineness=1), "water"),
        ("spice", lambda: spice_scan((12, 12, 1), echoes=24, points=128, lipid=5.0, fineness=1), "reference"),
    ],
)
def test_each_family_of_methods_checks_after_its_spectra(method, make, source):
    scan = make()
    settings = {"spice.output": "csi"} if method == "spice" else {}
    run = run_chain(scan.header, scan.readouts(), method, settings, mask=moved(scan, (0.25, 0, 0)))
    assert "mask_fit" not in run.quality
    run.settle()
    assert run.quality["mask_fit"]["judged_by"] == source
    assert sum(warning.startswith(MISFIT) for warning in run.warnings) == 1


def test_the_warning_reaches_the_terminal_the_summary_and_the_report(tmp_path, capsys):
    scan, out = fatty(), tmp_path / "out"
    mask = moved(scan, (0.25, 0, 0))
    write_stream(tmp_path / "a.mrd", scan.header, scan.readouts())
    write_volume(tmp_path / "m.nii", mask.data.astype("i2"), mask.affine)
    assert (
        main(["recon", tmp_path / "a.mrd", "--mask", tmp_path / "m.nii", "--central", "4x4", "-o", out]) == 0
    )
    summary = json.loads((out / "summary.json").read_bytes())
    assert summary["quality"]["mask_fit"]["labels_in_air"] > 0.03
    for text in (
        capsys.readouterr().err,
        " ".join(summary["warnings"]),
        (out / "report.html").read_text("utf-8"),
    ):
        assert MISFIT in text
