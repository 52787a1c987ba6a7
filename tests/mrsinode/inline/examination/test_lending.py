"""Noise, water and references that come as scans of their own."""

from dataclasses import replace

import pydicom
import pytest

import mrsinode
from protocols.mrd.wire import Id
from recon_core.model.readout import Flag
from recon_core.phantoms.rapid import rapid_scan
from recon_core.phantoms.spice import spice_scan
from tests.support.converted import streamed
from tests.support.data import real
from tests.support.examination import Patient, entries, patient, same, saved, summary
from tests.support.node import running_node
from tests.support.peer import CLOSE, exchange, opening, said, spectra_in, wire
from tests.support.scans import run_chain

pytestmark = pytest.mark.usefixtures("quick")


@pytest.fixture
def port(tmp_path):
    with running_node(tmp_path) as port:
        yield port


def used(folder, entry):
    """The places in the journal of the scans that a result says it used, by role."""
    names = [each.name for each in entries(folder)]
    listed = summary(folder, entry)["constants"]["scans_used"]
    assert listed.pop("scan") == entry.name
    return {role: names.index(name) for role, name in listed.items()}


def send(port, header, readouts, config="default"):
    return exchange(
        port, opening(config, header) + b"".join(wire(Id.ACQUISITION, r) for r in readouts) + CLOSE
    )


@pytest.mark.parametrize("water", ["water", "unflagged"])
def test_noise_and_water_serve_later_scans_after_a_restart(tmp_path, water):
    one = patient(1)
    with running_node(tmp_path) as port:
        one.send(port, "noise")
        assert same(spectra_in(one.send(port, water)), one.offline("noise", "unflagged"))
    with running_node(tmp_path) as port:
        replies = one.send(port, "signal")
    assert same(spectra_in(replies), one.offline("noise", "water", "signal"))
    assert not same(spectra_in(replies), one.offline("noise", "signal"))
    noise, reference, scan = entries(tmp_path)
    assert used(tmp_path, scan) == {"noise": 0, "water": 1}
    spools = {
        role: tmp_path / "spool" / f"{e.name}.mrd" for role, e in (("noise", noise), ("water", reference))
    }
    offline = mrsinode.recon(tmp_path / "spool" / f"{scan.name}.mrd", **spools)
    assert summary(tmp_path, scan)["inputs"] == offline.summary["inputs"]
    assert summary(tmp_path, scan)["warnings"] == offline.warnings
    assert reference.name in pydicom.dcmread(tmp_path / scan.name / "dicom/spectra.dcm").ImageComments


def test_water_that_comes_afterwards_updates_the_result_once(port, tmp_path):
    one = patient(1)
    one.send(port, "noise", "signal")
    assert same(saved(tmp_path, entries(tmp_path)[0]), one.offline("noise", "signal"))
    one.send(port, "water")
    one.send(port, "water")
    scan = entries(tmp_path)[0]
    assert same(saved(tmp_path, scan), one.offline("noise", "water", "signal"))
    assert (used(tmp_path, scan), scan.revision) == ({"water": 1}, 1)
    assert "update 1" in pydicom.dcmread(tmp_path / scan.name / "dicom/spectra.dcm").SeriesDescription


@pytest.mark.parametrize(("order", "wanted"), [("swsw", [1, 3]), ("wsws", [0, 2])])
def test_each_scan_gets_its_own_water_whichever_comes_first(port, tmp_path, order, wanted):
    for letter in order:
        patient(1).send(port, "water" if letter == "w" else "signal")
    scans = [entry for entry in entries(tmp_path) if entry.protocol == "signal"]
    assert [used(tmp_path, scan)["water"] for scan in scans] == wanted


@pytest.mark.parametrize(
    "exam", [{"patient_id": "other"}, {"patient_name": "Other"}, {"frame_of_reference_uid": "1.9"}]
)
def test_nothing_crosses_between_examinations(port, exam):
    one = patient(1)
    one.send(port, "noise", "water", header=one.header(**exam))
    assert same(spectra_in(one.send(port, "signal")), one.offline("signal"))


def test_scans_without_any_uid_share_nothing(port):
    one = patient(1)
    header = one.header(frame_of_reference_uid="", study_uid="")
    assert "cannot serve" in said(one.send(port, "noise", "water", header=header), "WARNING")
    assert same(spectra_in(one.send(port, "signal", header=header)), one.offline("signal"))


def test_the_named_noise_scan_beats_the_latest_from_the_same_coils(port, tmp_path):
    one, two = patient(1), patient(2)
    for who, number, coils in ((one, 7, "A\nB"), (two, 8, "A\nB"), (one, 9, "C\nD")):
        facts = {"measurement_id": f"dev_pat_study_{number}", "coil_labels": coils}
        who.send(port, "noise", header=one.header(facts=facts))
    for named, place in (("dev_pat_study_7", 0), ("7", 0), (None, 1), ("9", 1)):
        facts = {"measurement_id": "dev_pat_study_20", "coil_labels": "A\nB", "noise_id": named}
        replies = one.send(port, "signal", header=one.header(facts=facts))
        assert used(tmp_path, entries(tmp_path)[-1]) == {"noise": place}
        assert same(spectra_in(replies), one.offline("noise", "signal")) == (place == 0)
        assert ("that the header names" in said(replies, "WARNING")) == (named == "9")


def test_a_scans_own_noise_and_water_win_even_if_they_come_last(port, tmp_path):
    one = patient(1)
    other = [replace(r, placement=one.readouts("signal")[0].placement) for r in patient(2).readouts("water")]
    send(port, one.header(), patient(2).readouts("noise") + other)
    replies = send(port, one.header(), one.readouts("signal") + one.readouts("noise", "water"))
    assert same(spectra_in(replies), one.offline("noise", "water", "signal"))
    assert used(tmp_path, entries(tmp_path)[1]) == {}


def moved(header, readouts):
    return header, [replace(r, placement=(r.placement[0] + 5, *r.placement[1:])) for r in readouts]


def wider(header, readouts):
    return replace(header, fov_mm=(240.0, *header.fov_mm[1:])), readouts


def cut_short(header, readouts):
    return header, readouts[:-4]


def one_channel(header, readouts):
    return header, [replace(r, samples=r.data[:1]) for r in readouts]


@pytest.mark.parametrize("change", [moved, wider, cut_short, one_channel])
def test_water_of_another_geometry_or_a_part_of_one_is_not_lent(port, change):
    one = patient(1)
    send(port, *change(one.header(), one.readouts("water")))
    assert same(spectra_in(one.send(port, "signal")), one.offline("signal"))


def test_a_suppressed_scan_is_no_water(port):
    one = patient(1)
    one.send(port, "signal")
    assert same(spectra_in(one.send(port, "signal")), one.offline("signal"))


def test_lent_water_that_fails_is_left_out(port):
    one = patient(1)
    one.send(port, "water", header=replace(one.header(), frequency_hz=2 * one.header().frequency_hz))
    replies = one.send(port, "signal")
    assert same(spectra_in(replies), one.offline("signal"))
    assert "The water of scan" in said(replies, "WARNING") and not said(replies, "ERROR")


def test_a_failed_scan_still_lends_its_noise_and_water(port):
    one = patient(1)
    assert said(one.send(port, "noise", "unflagged", config="mistyped"), "ERROR")
    assert same(spectra_in(one.send(port, "signal")), one.offline("noise", "water", "signal"))


@pytest.fixture(scope="module", params=["rapid", "spice"])
def referenced(request):
    if request.param == "rapid":
        return "rapid", Patient(rapid_scan(2, matrix=(4, 4, 1), points=128, dwell_s=1e-3, fineness=4))
    scan = spice_scan((12, 12, 1), training=(6, 6, 1), points=48, dwell_s=1e-3, echoes=24)
    return "spice", Patient(scan)


@pytest.mark.parametrize(("flagged", "first"), [(True, True), (True, False), (False, True)])
def test_a_reference_as_a_scan_of_its_own(tmp_path, referenced, flagged, first):
    method, one = referenced
    settings = {"spice.nuisance": False, "spice.penalty": "l2"} if method == "spice" else {}
    reference = [replace(r, encoding_space=int(flagged)) for r in one.readouts("reference")]
    reference[-1].flags |= Flag.LAST_IN_MEASUREMENT
    with running_node(tmp_path, method=method, settings=settings) as port:
        if not first:
            assert "--reference" in said(one.send(port, "noise", "signal"), "ERROR")
        replies = send(port, one.header(), reference)
        assert not said(replies, "ERROR")
        assert ("fell back to CSI" in said(replies, "WARNING")) == (not flagged)
        if first:
            one.send(port, "noise", "signal")
    scan = entries(tmp_path)[int(first)]
    wanted = run_chain(one.header(), one.readouts("noise", "reference", "signal"), method, settings)
    assert same(saved(tmp_path, scan), wanted.spectra.data)
    assert (scan.outcome, used(tmp_path, scan)) == ("complete", {"reference": int(not first)})


def test_part_of_a_training_scan_serves_nobody(port):
    one = patient(1)
    training = [replace(r, encoding_space=1) for r in one.readouts("unflagged")]
    assert "partial" in said(send(port, one.header(), training[:-4]), "ERROR")
    assert not said(send(port, one.header(), training), "ERROR")


def test_a_real_unsuppressed_scan_is_known_as_water(port, tmp_path):
    from mrsinode.inline.examination.sketch import Sketch

    mrsinode.replay(real("siemens/slaser-vb17-water.dat"), f"127.0.0.1:{port}", tmp_path / "replayed")
    streamed(real("mrd/press-ve11-phantom.h5"), port)
    sketches = sorted(map(Sketch.read, tmp_path.glob("examinations/*/scans/*")), key=lambda one: one.began)
    assert [(sketch.kind, sketch.whole) for sketch in sketches] == [("water", True), ("fid", True)]
