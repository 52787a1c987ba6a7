"""A node's folder made up without a node, and an archive, for the tests of its upkeep."""

import json
import os
import threading
import time
from contextlib import closing, contextmanager
from itertools import count
from socketserver import BaseServer

import pydicom
from pydicom.uid import ExplicitVRLittleEndian, MRSpectroscopyStorage, generate_uid
from pynetdicom import AE, AllStoragePresentationContexts, evt

from mrsinode.inline.examination.record import Examination
from mrsinode.inline.examination.sketch import Sketch
from mrsinode.inline.journal import Entry, Journal
from mrsinode.inline.node import Node
from mrsinode.inline.site import NodeSettings
from recon_core.model.header import Exam

_numbers = count()


def write_object(path):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = MRSpectroscopyStorage, generate_uid()
    dataset.ensure_file_meta()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def uids(paths):
    return sorted(pydicom.dcmread(path).SOPInstanceUID for path in paths)


def filed(output, outcome="complete", days=0.0, kind="grid", frame="1.2", entry=True, **fields):
    """A session of that many days ago. Returns its name. Without `entry` it is as version 0.1 left it."""
    name, then = f"20260101-120000-{next(_numbers):06x}", time.time() - days * 86400
    folder, files = output / name, []
    if outcome != "images":
        (output / "spool").mkdir(parents=True, exist_ok=True)
        files.append(output / "spool" / f"{name}.mrd")
        files[0].write_bytes(b"raw")
    if outcome in ("complete", "partial"):
        files += [write_object(folder / "dicom/spectra.dcm"), folder / "summary.json"]
        files[-1].write_text(
            json.dumps({"status": outcome, "outputs": ["dicom/spectra.dcm", "summary.json"]})
        )
    for file in files:
        os.utime(file, (then, then))
    if entry:
        examination = Examination(output, Exam(frame_of_reference_uid=frame, patient_name="Secret^Name"))
        examination.add(Sketch(name=name, began=then, kind=kind))
        ended = 0 if outcome == "open" else then
        known = {"began": then, "ended": ended, "examination": examination.key, "outcome": outcome}
        Journal(output).write(Entry(name=name, **known, **fields))
        if outcome == "open" or fields.get("owed") or fields.get("trouble"):
            Journal(output).mark(name)
    return name


class Archive:
    def __init__(self):
        self.status, self.stored, self.callers, self.address = 0, [], set(), ""

    def answer(self, event):
        self.callers.add(event.assoc.requestor.ae_title)
        self.stored += [event.dataset.SOPInstanceUID] * (self.status == 0)
        return self.status


@contextmanager
def running_archive():
    archive, entity = Archive(), AE("PACS")
    entity.supported_contexts = AllStoragePresentationContexts
    server = entity.make_server(("127.0.0.1", 0), evt_handlers=[(evt.EVT_C_STORE, archive.answer)])
    archive.address = f"PACS@127.0.0.1:{server.server_address[1]}"
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    try:
        yield archive
    finally:
        BaseServer.shutdown(server)
        server.server_close()
        thread.join()


@contextmanager
def listening(folder, **settings):
    """Gives the node, and its port for MRD."""
    with closing(Node(NodeSettings(output=folder, port=0, **settings))) as node:
        server = node.listen()
        thread = threading.Thread(target=server.serve, args=(node.stopping,))
        thread.start()
        try:
            yield node, server.port
        finally:
            node.stopping.set()
            thread.join()
