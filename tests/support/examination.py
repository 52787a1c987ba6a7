"""Small examinations, whose noise, water and signal are sessions of their own, and an archive for them."""

import json
import time
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mrsinode.inline.journal import Journal
from protocols.mrd.wire import Id
from recon_core.model.geometry import Grid
from recon_core.model.readout import Flag
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.phantom import refine
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import Simulation, simulate
from tests.support.peer import CLOSE, exchange, opening, wire
from tests.support.scans import GRID, error, run_chain


@dataclass(frozen=True)
class Patient:
    scan: Simulation

    @property
    def mask(self):
        """The head as one compartment, as tumour and scalp are too small for this grid."""
        mask = self.scan.mask
        return replace(mask, data=(mask.data > 0).astype("u1"), label_names={1: "head"})

    def header(self, protocol="", facts=None, **exam):
        header = self.scan.header.having(**facts or {})
        return replace(header, exam=replace(header.exam, protocol_name=protocol, **exam))

    def readouts(self, *roles):
        """`unflagged` is the water as an ordinary scan."""
        chosen = [r for r in self.scan.readouts() if r.role in roles]
        water = [r for r in self.scan.readouts() if r.role == "water" and "unflagged" in roles]
        return chosen + [replace(readout, flags=readout.flags & ~Flag.WATER) for readout in water]

    def stream(self, *roles, config="default", header=None, before=b""):
        start = opening(config, header or self.header("+".join(roles))) + before
        return start + b"".join(wire(Id.ACQUISITION, readout) for readout in self.readouts(*roles)) + CLOSE

    def send(self, port, *roles, **how):
        return exchange(port, self.stream(*roles, **how))

    def offline(self, *roles, method=None, **inputs):
        """The spectra of one file that holds these."""
        return run_chain(self.scan.header, self.readouts(*roles), method, **inputs).spectra.data


@cache
def patient(seed, matrix=(6, 5, 1)):
    """Each seed has its own name, frame of reference, coils, noise and head."""
    grid = Grid((6, 5, 1), GRID.fov_mm, GRID.centre_mm + seed, GRID.axes)
    phantom = brain_phantom(refine(grid, 4), seed=seed, heterogeneity=0.05)
    options = {"points": 64, "dwell_s": 1e-3, "channels": 2, "noise_sd": 0.5, "eddy": EddyCurrents()}
    scan = simulate(phantom, matrix, water_k=full_encodes(matrix), seed=seed, **options)
    exam = replace(scan.header.exam, patient_name=f"Patient^Number{seed}", patient_id=f"ID-{seed}")
    exam = replace(exam, frame_of_reference_uid=f"1.2.3.{seed}", study_uid=f"1.2.4.{seed}")
    return Patient(replace(scan, header=replace(scan.header, exam=exam)))


def same(got, wanted):
    return np.size(got) == np.size(wanted) and error(np.ravel(got), np.ravel(wanted)) < 1e-4


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def entries(folder):
    return sorted(Journal(folder).entries(), key=lambda entry: entry.began)


def summary(folder, entry):
    return json.loads((folder / entry.name / "summary.json").read_bytes())


def saved(folder, entry):
    """A result's spectra, in the order of `Spectra.data`."""
    import nibabel

    data = np.conj(np.asarray(nibabel.load(folder / entry.name / "spectra.nii").dataobj))
    return data[0, 0, 0].T if "compartments" in summary(folder, entry) else data


@contextmanager
def archive():
    """Gives the destination, and the objects received by their UIDs."""
    from pynetdicom import AE, AllStoragePresentationContexts, evt

    stored, entity = {}, AE("PACS")
    entity.supported_contexts = AllStoragePresentationContexts

    def store(event):
        stored[event.dataset.SOPInstanceUID] = event.dataset
        return 0

    server = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=[(evt.EVT_C_STORE, store)])
    try:
        yield f"PACS@127.0.0.1:{server.server_address[1]}", stored
    finally:
        server.shutdown()


def uids(folder, pattern="2*"):
    """Those of the saved results' objects."""
    from pydicom import dcmread

    return {dcmread(path).SOPInstanceUID for path in folder.glob(f"{pattern}/dicom*/*.dcm")}
