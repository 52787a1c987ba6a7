"""No scan is lost to a kill or a full disk."""

import errno
import shutil
import sys
from contextlib import suppress
from io import FileIO

import numpy as np
import pytest

import mrsinode
from mrsinode.inline.journal import Entry, Journal
from mrsinode.results.result import Result
from protocols.cstore import Outbox
from protocols.nifti import write_volume
from protocols.spool import Spool
from readers.volumes import read_mask
from tests.support.examination import archive, entries, patient, same, saved, summary, uids, until
from tests.support.mortal import mortal_node
from tests.support.node import running_node
from tests.support.peer import exchange, said, spectra_in
from tests.support.scans import run_chain

pytestmark = pytest.mark.usefixtures("quick")
ONE, TWO = patient(1), patient(2)
INLINE = "mrsinode.inline."
# Who is scanned, what the session holds, and where the server is killed.
PLAY = [
    (ONE, "noise", (INLINE + "examination.record.Examination.add",)),
    (ONE, "signal", (INLINE + "live.LiveScan.finish",)),
    (TWO, "noise", (INLINE + "journal.Journal.release",)),
    (TWO, "signal", (INLINE + "session.Session._deliver",)),  # while the mask is still the first patient's
    (ONE, "water", ("mrsinode.results.hidden._place", "backlog", 3)),  # while the update replaces files
    (ONE, "signal", ("protocols.spool.Spool.write", "mrd-session", 25)),
    (ONE, "signal", ("mrsinode.results.result.sidecar",)),  # among the files of its results
    (TWO, "unflagged", (INLINE + "filing.Filing._saved",)),
    (TWO, "signal", ("protocols.cstore.Outbox.add",)),
    (TWO, "signal", ("protocols.dicom.queue.sync_file", "mrd-session", 2)),  # with one object queued
]


def is_idle(folder):
    return not (Journal(folder).unfinished() or list(folder.glob("outbox/pending/*.dcm")))


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_two_examinations_with_a_kill_at_each_stage(tmp_path):
    out, mask, masks = tmp_path / "out", tmp_path / "mask.nii", {}
    with archive() as (to, stored):
        for step, (who, roles, death) in enumerate(PLAY):
            if step in (0, 7):
                write_volume(mask, who.mask.data.astype("u1"), who.mask.affine)
                masks[who.header().exam.patient_id] = read_mask([mask])
            with mortal_node(out, *death, mask=mask, dicom_to=to) as port, suppress(OSError, EOFError):
                who.send(port, roles)
        with mortal_node(out, "protocols.cstore.Outbox._store", "c-store", 2, mask=mask, dicom_to=to):
            pass
        with mortal_node(out, mask=mask, dicom_to=to):
            until(lambda: is_idle(out))
    sessions = entries(out)
    assert len(sessions) == len(PLAY)
    for step, ((who, roles, _), entry) in enumerate(zip(PLAY, sessions, strict=True)):
        assert entry.outcome == ("noise" if roles == "noise" else "partial" if step == 5 else "complete")
        if roles == "noise":
            continue
        name, readouts = who.header().exam.patient_id, who.readouts(roles)[: entry.readouts]
        lent = who.readouts("noise", "water") if roles == "signal" else who.readouts("noise")
        wanted = run_chain(who.header(), lent + readouts, mask=None if step == 3 else masks[name])
        assert same(saved(out, entry), wanted.spectra.data), step
        assert summary(out, entry)["status"] == entry.outcome
        archived = [stored[uid] for uid in uids(out, entry.name)]
        assert {dataset.PatientID for dataset in archived} == {name}
        assert {"PARTIAL" in d.SeriesDescription and "PARTIAL" in d.ImageComments for d in archived} == {
            step == 5
        }
        samples = [np.frombuffer(d.SpectroscopyData, "<c8") for d in archived if "SpectroscopyData" in d]
        arrived = np.concatenate(samples)
        assert np.isin(saved(out, entry).astype("<c8"), arrived).all()
    assert not list(out.rglob(".mrsinode*"))


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("step", [(Result, "_write"), (Outbox, "add")])
def test_results_reach_the_archive_once_the_disk_has_room(tmp_path, monkeypatch, step, restart):
    with archive() as (to, stored):
        with running_node(tmp_path, dicom_to=to) as port, monkeypatch.context() as full:
            full.setattr(*step, no_space)
            full.setattr(Outbox, "send_now", lambda _, objects: objects)
            assert same(spectra_in(ONE.send(port, "signal")), ONE.offline("signal"))
            assert "No space" in entries(tmp_path)[0].trouble and not stored
            if restart:  # what the node holds in memory is lost with it
                shutil.copytree(tmp_path, tmp_path := tmp_path.with_name(tmp_path.name + "-copy"))
            else:
                full.undo()
                until(lambda: is_idle(tmp_path))
        with running_node(tmp_path, dicom_to=to):
            until(lambda: is_idle(tmp_path))
    (entry,) = entries(tmp_path)
    assert same(saved(tmp_path, entry), ONE.offline("signal")) and not entry.trouble
    assert uids(tmp_path) and uids(tmp_path) <= set(stored)


def test_with_no_disk_at_all_results_go_to_the_archive_from_memory(tmp_path, monkeypatch):
    class Full(FileIO):
        write = no_space

    with archive() as (to, stored), running_node(tmp_path, dicom_to=to) as port:
        with monkeypatch.context() as full:
            full.setattr(Spool, "_create", lambda _: Full(tmp_path / "full", "w"))
            full.setattr("pathlib.Path.write_bytes", no_space)
            assert "No space" in said(ONE.send(port, "signal"), "WARNING")
            until(lambda: len(stored) == 3)
        until(lambda: entries(tmp_path) and is_idle(tmp_path))
    assert uids(tmp_path) == set(stored)
    assert same(saved(tmp_path, entries(tmp_path)[0]), ONE.offline("signal"))


@pytest.mark.parametrize(("cut", "later"), [("signal", "water"), ("water", "signal")])
def test_a_spool_that_a_full_disk_cut_is_neither_lent_nor_redone(tmp_path, monkeypatch, cut, later):
    class Filling(FileIO):
        def write(self, data):
            return no_space() if self.tell() > 30_000 else super().write(data)

    (tmp_path / "spool").mkdir()
    with running_node(tmp_path) as port:
        with monkeypatch.context() as full:
            full.setattr(Spool, "_create", lambda spool: Filling(spool.path, "x"))
            assert "could not be spooled" in said(ONE.send(port, cut), "WARNING")
        ONE.send(port, later)
    scan = entries(tmp_path)[cut == "water"]
    assert scan.outcome == "complete" and same(saved(tmp_path, scan), ONE.offline("signal"))


def test_spools_without_an_entry_are_reconstructed_once_with_their_clients_settings(tmp_path):
    with running_node(tmp_path / "first") as port:
        replies = ONE.send(port, "signal", config='{"parameters": {"csi.filter": "hamming"}}')
        exchange(port, TWO.stream("signal")[:-3000])
    shutil.copytree(tmp_path / "first/spool", tmp_path / "spool")
    (tmp_path / "spool/junk.mrd").write_bytes(b"not a stream")
    for _ in range(2):
        with running_node(tmp_path):
            until(lambda: is_idle(tmp_path))
    whole, cut, junk = entries(tmp_path)
    assert [e.outcome for e in (whole, cut, junk)] == ["complete", "partial", "failed"]
    assert same(saved(tmp_path, whole), spectra_in(replies)) and whole.revision == 0
    assert same(saved(tmp_path, cut), mrsinode.recon(tmp_path / "spool" / f"{cut.name}.mrd").spectra.data)


def test_a_scan_that_keeps_killing_the_node_is_given_up(tmp_path):
    (tmp_path / "spool").mkdir()
    (tmp_path / "spool/scan.mrd").write_bytes(ONE.stream("signal"))
    Journal(tmp_path).write(Entry(name="scan", began=0, attempts=5))
    Journal(tmp_path).mark("scan")
    with running_node(tmp_path):
        until(lambda: is_idle(tmp_path))
    assert "5 times" in entries(tmp_path)[0].error and (tmp_path / "spool/scan.mrd").exists()
