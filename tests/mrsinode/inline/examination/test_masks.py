"""A mask serves its own examination, and no other."""

import hashlib
from dataclasses import replace

import numpy as np
import pytest

import mrsinode
from mrsinode.inline.examination.claims import Claims
from mrsinode.replaying.stream import mask_image
from protocols.mrd.wire import Id
from protocols.nifti import write_volume
from protocols.server import Link
from readers.volumes import read_anatomy, read_mask
from tests.support.examination import entries, patient, same, saved, summary, until
from tests.support.node import running_node
from tests.support.peer import CLOSE, connect, exchange, opening, receive, said, spectra_in, wire

pytestmark = pytest.mark.usefixtures("quick")
ONE, TWO = patient(1), patient(2)


def write(path, who, dtype="u1", shift_mm=0):
    affine = who.mask.affine.copy()
    affine[:3, 3] += shift_mm
    write_volume(path, who.mask.data.astype(dtype), affine)
    return path


@pytest.fixture
def mask(tmp_path):
    return write(tmp_path / "mask.nii", ONE)


def method(replies):
    return next(message.value.meta["Method"][0] for message in replies if message.id == Id.IMAGE)


def test_neither_a_restart_nor_saving_it_again_frees_a_mask(tmp_path, mask):
    with running_node(tmp_path, mask=mask) as port:
        assert same(spectra_in(ONE.send(port, "signal")), ONE.offline("signal", mask=read_mask([mask])))
    mask = write(tmp_path / "renamed.nii.gz", ONE, "f4")
    with running_node(tmp_path, mask=mask) as port:
        replies = TWO.send(port, "signal")
        assert method(replies) == "csi" and "another examination" in said(replies, "WARNING")
        write(mask, TWO)
        assert same(spectra_in(TWO.send(port, "signal")), TWO.offline("signal", mask=read_mask([mask])))
        assert same(spectra_in(ONE.send(port, "signal")), saved(tmp_path, entries(tmp_path)[0]))
    with running_node(tmp_path, mask=mask, any_exam=True) as port:
        assert method(patient(3).send(port, "signal")) == "slam-star"


def test_a_mask_in_use_or_rewritten_during_a_scan_is_not_the_next_patients(tmp_path, mask):
    data, first = ONE.stream("signal"), read_mask([mask])
    with running_node(tmp_path, mask=mask) as port, connect(port) as sock:
        sock.sendall(data[: len(data) // 2])
        until(lambda: any(entry.reserved for entry in entries(tmp_path)))
        assert method(TWO.send(port, "signal")) == "csi"
        write(mask, ONE, shift_mm=7)
        sock.sendall(data[len(data) // 2 :])
        replies = receive(sock)
        assert same(spectra_in(replies), ONE.offline("signal", mask=first))
        assert "rewritten during the scan" in said(replies, "WARNING")
        assert method(TWO.send(port, "signal")) == "csi"
        assert same(spectra_in(ONE.send(port, "signal")), ONE.offline("signal", mask=read_mask([mask])))


def test_a_failed_scan_claims_nothing(tmp_path, mask):
    zeros = b"".join(wire(Id.ACQUISITION, replace(r, samples=0 * r.data)) for r in TWO.readouts("signal"))
    with running_node(tmp_path, mask=mask) as port:
        assert "zero" in said(exchange(port, opening("slam", TWO.header()) + zeros + CLOSE), "ERROR")
        assert method(ONE.send(port, "signal")) == "slam-star"


def test_a_claim_that_cannot_be_recorded_is_not_made(tmp_path, mask, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Claims, "make", full)
    with running_node(tmp_path, mask=mask) as port:
        replies = ONE.send(port, "signal")
    assert method(replies) == "csi" and "could not be recorded" in said(replies, "WARNING")


def test_a_claim_in_the_first_format_still_holds(tmp_path, mask):
    def digest(value):
        return hashlib.sha256(ascii(value).encode()).hexdigest()

    (tmp_path / ".claims-1").mkdir()
    name = digest((mask.resolve(), [(mask.stat().st_mtime_ns, mask.stat().st_size)]))
    (tmp_path / ".claims-1" / name).write_text(digest(("1.2.3.1", "ID-1", "Patient^Number1")))
    with running_node(tmp_path, mask=mask) as port:
        assert [method(who.send(port, "signal")) for who in (TWO, ONE)] == ["csi", "slam-star"]


def test_a_mask_in_the_folder_is_not_for_another_patient_in_its_frame(tmp_path):
    write(tmp_path / "1.2.3.1.nii", ONE)
    with running_node(tmp_path, masks=tmp_path) as port:
        assert method(ONE.send(port, "signal")) == "slam-star"
        assert method(ONE.send(port, "signal", header=ONE.header(patient_id="other"))) == "csi"


@pytest.mark.parametrize("roles", [(), ("signal",)])
def test_a_streamed_mask_stays_with_its_examination(tmp_path, roles):
    image = wire(Id.IMAGE, mask_image(ONE.mask))
    with running_node(tmp_path) as port:
        assert not said(ONE.send(port, *roles, config="csi", before=image), "ERROR")
    with running_node(tmp_path) as port:
        assert method(TWO.send(port, "signal")) == "csi"
        replies = ONE.send(port, "signal")
    assert same(spectra_in(replies), ONE.offline("signal", mask=ONE.mask))
    first, _, scan = entries(tmp_path)
    assert summary(tmp_path, scan)["constants"]["scans_used"]["mask"] == first.name
    (stored,) = tmp_path.glob("examinations/*/volumes/mask-*.nii")
    offline = mrsinode.recon(tmp_path / "spool" / f"{scan.name}.mrd", mask=stored).spectra
    assert same(offline.data, spectra_in(replies))
    assert "head" in offline.compartments.names


def test_an_update_keeps_the_mask_that_its_scan_had(tmp_path, mask):
    first = read_mask([mask])
    with running_node(tmp_path, mask=mask) as port:
        ONE.send(port, "signal")
        write(mask, TWO)
        ONE.send(port, "water", config="csi")
        assert method(TWO.send(port, "signal")) == "slam-star"
    assert same(saved(tmp_path, entries(tmp_path)[0]), ONE.offline("water", "signal", mask=first))


@pytest.mark.parametrize("water", ["water", "unflagged"])
def test_a_late_water_scan_leaves_the_next_patients_mask_and_a_scan_warns(tmp_path, mask, water):
    with running_node(tmp_path, mask=mask) as port:
        ONE.send(port, "signal")
        write(mask, TWO)
        ONE.send(port, water)
        assert method(TWO.send(port, "signal")) == "slam-star"
        write(mask, TWO, shift_mm=3)
        assert "has changed since scan" in said(TWO.send(port, "signal"), "WARNING")


def test_scans_without_a_uid_warn_and_are_told_apart_by_date(tmp_path, mask):
    with running_node(tmp_path, mask=mask) as port:
        first, second = (
            ONE.send(
                port, "signal", header=ONE.header(frame_of_reference_uid="", study_uid="", study_date=day)
            )
            for day in ("20250101", "20260101")
        )
    assert "names no examination" in said(first, "WARNING")
    assert (method(first), method(second)) == ("slam-star", "csi")


def test_a_blank_slice_of_anatomy_is_no_mask(tmp_path):
    whole, rng = mask_image(ONE.mask), np.random.default_rng(0)
    images = b""
    for number, top in enumerate((3, 900, 900, 1)):
        centre = np.add(whole.placement[:3], 5 * number * np.array(whole.placement[9:]))
        data = rng.integers(top, size=(1, 1, 16, 16), dtype="u2")
        image = replace(whole, data=data, meta={}, placement=(*centre, *whole.placement[3:]))
        images += wire(Id.IMAGE, replace(image, fov_mm=(*whole.fov_mm[:2], 5)))
    with running_node(tmp_path) as port:
        ONE.send(port, before=images)
        assert method(ONE.send(port, "signal")) == "csi"
    (stored,) = tmp_path.glob("examinations/*/volumes/*.nii")
    assert read_anatomy(stored).data.shape == (16, 16, 4)


def single_voxel():
    return patient(1, (1, 1, 1)).header(), patient(1, (1, 1, 1)).readouts("signal")


def elsewhere():
    far = [
        replace(r, placement=(*np.add(r.placement[:3], 900), *r.placement[3:]))
        for r in ONE.readouts("signal")
    ]
    return ONE.header(), far


def unplaced():
    return ONE.header(), [replace(r, placement=(0.0,) * 12) for r in ONE.readouts("signal")]


@pytest.mark.parametrize("config", ["default", "slim"])
@pytest.mark.parametrize("make", [single_voxel, elsewhere, unplaced])
def test_a_scan_that_the_mask_does_not_suit_falls_back_to_csi(tmp_path, mask, make, config):
    header, readouts = make()
    data = opening(config, header) + b"".join(wire(Id.ACQUISITION, r) for r in readouts) + CLOSE
    with running_node(tmp_path, mask=mask) as port:
        replies = exchange(port, data)
        assert method(TWO.send(port, "signal")) == "slam-star"
    assert "fell back to CSI" in said(replies, "WARNING") and not said(replies, "ERROR")
    spool = tmp_path / "spool" / f"{entries(tmp_path)[0].name}.mrd"
    assert same(spectra_in(replies), mrsinode.recon(spool).spectra.data)


def test_a_claim_is_put_on_disk_once_the_spectra_have_gone(tmp_path, mask, monkeypatch):
    events, flush = [], Link.flush
    monkeypatch.setattr(Link, "flush", lambda *given: flush(*given) or events.append("spectra sent"))
    monkeypatch.setattr("mrsinode.inline.examination.claims.sync_file", events.append)
    with running_node(tmp_path, mask=mask) as port:
        ONE.send(port, "signal")
    (claim,) = (path for path in (tmp_path / ".claims-2").iterdir() if path.name != "lock")
    assert events == ["spectra sent", claim]
