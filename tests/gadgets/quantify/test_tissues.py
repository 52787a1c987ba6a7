import json
from dataclasses import replace
from functools import cache

import nibabel
import numpy as np
import pytest

import mrsinode
from mrsinode.results.tables import fit_rows
from protocols.nifti import write_spectra
from readers.tissues import read_tissues
from recon_core.model.geometry import LPS_TO_RAS, Grid, voxel_positions
from recon_core.model.header import Header, excited_volume_parameters
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume
from recon_core.phantoms.lines import LINES, Resonance
from recon_core.phantoms.phantom import Phantom, Species, oblique_axes
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import simulate
from recon_core.tissues.fractions import fractions
from recon_core.tissues.labels import has_all_tissues
from recon_core.tissues.response import assumed_response, box_response
from tests.support.node import running_node
from tests.support.peer import exchange, said, stream, tiny_scan
from tests.support.scans import run_chain

FINE = Grid((64, 64, 1), [120, 120, 12], [5, -8, 12], oblique_axes(-14, 9, 21))
HEADER = Header(123.2e6, fov_mm=(20, 20, 20), echo_time_ms=30, repetition_time_ms=1500, flip_angle_deg=90)
DENSITY = np.array([0.78, 0.65, 0.97])
T1, T2 = np.array([1.331, 0.832, 3.817]), np.array([0.110, 0.0792, 0.503])
PRIOR = 'nucleus = "1H"\n[peaks.NAA]\nppm = 2.01\nprotons = 3\nanchor = 1\nwidth_hz = [2, 30]\n'
T = np.arange(128) / 1000


def left(t1, t2, tr=1.5, te=0.03):
    return (1 - np.exp(-tr / t1)) * np.exp(-te / t2)


def line(name, protons):
    shift = {"NAA": 2.01, "water": 4.65}[name]
    return lambda t: protons * np.exp((2j * np.pi * (shift - 4.65) * 123.2 - np.pi * 8) * t)


def nifti(path, data, grid=FINE, names=None):
    nibabel.save(nibabel.Nifti1Image(np.asarray(data, np.float32), LPS_TO_RAS @ grid.affine), path)
    if names:
        path.with_suffix(".json").write_text(json.dumps({"labels": names}))
    return path


@pytest.fixture
def prior(tmp_path):
    (tmp_path / "naa.toml").write_text(PRIOR)
    return str(tmp_path / "naa.toml")


def head():
    x, y, _ = voxel_positions(FINE.shape).T
    r = np.hypot(x, y)
    labels = np.select([np.hypot((x - 0.07) / 0.12, y / 0.2) < 1, r < 0.3, r < 0.44], [5, 4, 3])
    return labels.reshape(FINE.shape).astype(np.uint8)


@cache
def scan(channels=1, box=None):
    """10 mmol of NAA in each kg of tissue water, and none in CSF."""
    labels = head()
    lit = 1 if box is None else (np.abs(voxel_positions(FINE.shape)[:, :2]) < box).all(1).reshape(FINE.shape)

    def mapped(values):
        return (np.array([0, 0, 0, *values])[labels] * lit).astype(np.float32)

    naa = Species("NAA", mapped(10 * DENSITY * [1, 1, 0] * left(1.41, 0.3005)), line("NAA", 3))
    water = Species("water", mapped(55510 * DENSITY * left(T1, T2)), line("water", 2))
    phantom = Phantom(FINE, labels, {}, (naa,), 123.2e6, water=water)
    more = {"sens": np.ones((*FINE.shape, 1), np.complex64)} if channels == 1 else {"channels": channels}
    made = simulate(phantom, (8, 8, 1), points=128, dwell_s=1e-3, water_k=full_encodes((8, 8, 1)), **more)
    excited = box and replace(FINE, shape=(1, 1, 1), fov_mm=[240 * box, 240 * box, 12])
    parameters = made.header.parameters | excited_volume_parameters(excited)
    return replace(made, header=replace(made.header, echo_time_ms=30, parameters=parameters))


def fitted(made, prior, method="csi", settings=None, **inputs):
    settings = {"fit.preset": prior, "ecc.enabled": False, **(settings or {})}
    run = run_chain(made.header, made.readouts(), method, settings, **inputs)
    run.settle()
    return run, run.fit.columns["concentration_mm"][0, :, 0], run.fit.of_locations


def test_a_single_voxel_follows_the_equation_with_the_waters_own_timing(tmp_path, prior):
    box, shares = Grid((1, 1, 1), [20, 20, 20]), np.array([0.5, 0.3, 0.2])
    labels = np.broadcast_to(np.repeat([5, 3, 4, 5, 3], [5, 10, 6, 4, 5])[:, None, None], (30, 30, 30))
    tissues = nifti(tmp_path / "t.nii", labels, Grid((30, 30, 30), [30, 30, 30]))
    water = replace(HEADER, echo_time_ms=20, repetition_time_ms=9000)
    for name, header, fid in (("spectra", HEADER, line("NAA", 3)), ("water", water, line("water", 2 * 5000))):
        spectra = Spectra(fid(T).reshape(1, 1, 1, 1, -1), T[1], 123.2e6, "1H", 4.65, box, "csi")
        write_spectra(tmp_path / f"{name}.nii", spectra, header)
    result = mrsinode.fit(tmp_path, prior, tissues=tissues, settings={"fit.water_density": "white=0.7"})
    molal = shares * [0.78, 0.7, 0.97] / (shares @ [0.78, 0.7, 0.97])
    wanted = 55510 / 5000 * (molal @ left(T1, T2, 9, 0.02)) / (1 - molal[2]) / left(1.41, 0.3005)
    (row,) = result.table
    assert row["concentration_mm"] == pytest.approx(wanted, rel=2e-3)
    assert [row[f"{name}_fraction"] for name in ("grey", "white", "csf")] == pytest.approx(shares)
    assert list(row).index("grey_fraction") > list(row).index("frame") and not row["concentration_flag"]
    assert "Osprey" in result.summary["constants"]["fit"]["t2_s CSF"]["source"]


@pytest.mark.parametrize(("window", "box"), [("none", None), ("hamming", 0.25)])
def test_csi_undoes_the_dilution_by_csf_where_boxes_would_not(window, box, prior):
    made = scan(box=box)
    run, millimolar, columns = fitted(made, prior, settings={"csi.filter": window}, mask=made.mask)
    reasons, good = columns["concentration_flag"], columns["concentration_flag"] == ""
    assert good.sum() >= 12 and millimolar[good] == pytest.approx(10, rel=0.01)
    assert np.isnan(millimolar[~good]).all()
    assert (reasons[0], reasons[4 * 8 + 4]) == ("outside the tissue labels", "mostly CSF")
    boxes = (head() == [3, 4, 5]).reshape(8, 8, 8, 8, 3).mean(axis=(1, 3)).reshape(-1, 3)
    weighted = np.column_stack(list(columns.values())[:3])
    by_box, by_response = (
        f[good] @ (DENSITY * left(T1, T2)) / (f[good, :2] @ DENSITY[:2]) for f in (boxes, weighted)
    )
    assert np.abs(by_box / by_response - 1).max() > 0.05  # five times the tolerance above
    assert not [text for text in run.warnings if "not used" in text]
    assert [row["concentration_flag"] for row in fit_rows(run.fit, run.spectra)] == reasons.tolist()


@pytest.mark.parametrize(("method", "channels"), [("slam-star", 1), ("slim", 3), ("csi", 3)])
def test_compartments_and_sense_use_their_own_response(method, channels, prior):
    made = scan(channels)
    sides = np.where(voxel_positions(FINE.shape)[:, 0] < 0, 1, 2).reshape(FINE.shape) * (head() > 0)
    inputs = {"mask": Volume(sides, FINE.affine), "sens": made.sens if channels > 1 else None}
    settings = {"select.central": "5x5"} if method != "csi" else {}
    _, millimolar, columns = fitted(made, prior, method, settings, tissues=made.mask, **inputs)
    good = columns["concentration_flag"] == ""
    assert good.sum() >= 2 and millimolar[good] == pytest.approx(10, rel=0.01)
    assert columns["csf_fraction"][good].max() > 0.15


@pytest.mark.parametrize(("method", "settings"), [("csi", {"csi.filter": "hamming"}), ("slam-star", {})])
def test_stored_spectra_get_the_response_of_their_grid(method, settings):
    made = scan()
    run = run_chain(made.header, made.readouts(), method, {"ecc.enabled": False, **settings}, mask=made.mask)
    assumed = assumed_response(run.spectra)
    assert "approximated" in assumed.text
    ours, known = (fractions(made.mask, response, None) for response in (assumed, run.response))
    good = known.labelled > 0.5
    assert good.sum() >= 3 and ours.volume[good] == pytest.approx(known.volume[good], abs=0.01)


@pytest.mark.parametrize("role", ["tissues", "mask"])
def test_the_node_takes_the_tissues_for_csi(role, tmp_path, prior, monkeypatch):
    monkeypatch.setattr("mrsinode.results.result.recon_page", lambda *_: "")
    mask = tiny_scan().mask
    labels = nifti(tmp_path / "t.nii", np.resize([3, 3, 4, 5], mask.data.shape), mask)
    with running_node(tmp_path / "out", fit=prior, **{role: labels}) as port:
        assert "not used" not in said(exchange(port, stream("csi")), "WARNING")
    (table,) = tmp_path.glob("out/*/results.csv")
    assert "csf_fraction" in table.read_text()


def test_a_thin_image_stands_for_the_slab_and_probabilities_count(tmp_path):
    thin = Grid((4, 4, 1), [40, 40, 1])
    shares = {"sub_CSF.nii": 0.1, "sub_label-GM.nii": 0.6, "white.nii": 0.2}
    paths = [nifti(tmp_path / name, np.full(thin.shape, share), thin) for name, share in shares.items()]
    names = {"1": "csf", "2": "Gray matter", "3": "WHITE"}
    stacked = nifti(tmp_path / "all.nii", np.ones((*thin.shape, 1)) * [0.1, 0.6, 0.2], thin, names)
    for given in (paths, [stacked]):
        found = fractions(read_tissues(given), box_response(Grid((1, 1, 1), [20, 20, 20])), None)
        assert [*found.volume[0], found.labelled[0]] == pytest.approx([6 / 9, 2 / 9, 1 / 9, 0.9], rel=1e-4)
    with pytest.raises(mrsinode.InputError, match="names say which"):
        read_tissues(paths[:2])


@pytest.mark.parametrize("labels", [(1, 2, 3), (1, 2, 3, 4, 5), (2, 3, 4, 5, 41)])
def test_other_numberings_are_refused_until_they_are_named(labels, tmp_path):
    data = np.resize(labels, FINE.shape)
    assert not has_all_tissues(Volume(data, FINE.affine))
    with pytest.raises(mrsinode.InputError, match="grey 3, white 4 and CSF 5"):
        read_tissues([nifti(tmp_path / "t.nii", data)])
    names = dict(zip(map(str, labels), ("CSF", "Grey", "white matter", "white matter lesion"), strict=False))
    found = read_tissues([nifti(tmp_path / "t.nii", data, names=names)])
    assert found.data.ravel()[: len(labels)].tolist() == [5, 3, 4, 0, 0][: len(labels)]


def test_short_echoes_warn_that_brain_1h_gives_no_concentrations(tmp_path):
    fid = sum(Resonance(LINES[name], 6, 123.2e6, 4.65)(T) for name in ("NAA", "Cr", "Cho"))
    spectra = Spectra(
        fid.reshape(1, 1, 1, 1, -1), T[1], 123.2e6, "1H", 4.65, Grid((1, 1, 1), [20] * 3), "csi"
    )
    for echo_ms, warns in ((79, True), (80, False)):
        write_spectra(tmp_path / f"{echo_ms}.nii", spectra, replace(HEADER, echo_time_ms=echo_ms))
        text = " ".join(mrsinode.fit(tmp_path / f"{echo_ms}.nii").warnings)
        assert ("not concentrations" in text, "brain-lcm" in text) == (warns, warns)
