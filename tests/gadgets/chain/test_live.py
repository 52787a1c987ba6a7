"""Working ahead, running spectra, and the images that go back."""

import threading
from copy import copy
from dataclasses import replace
from io import BytesIO

import numpy as np
import pytest
from pydicom import dcmread

from gadgets.chain.config import Config
from gadgets.chain.flow import Chain
from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from mrsinode.results.replies import Replies
from protocols.mrd.carrier import unpack_carrier
from protocols.mrd.header import format_header, parse_header
from protocols.mrd.wire import Id
from recon_core.compartments.model import CompartmentModel
from recon_core.model.readout import counters
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import simulate
from tests.support.scans import GRID, error, run_chain, small_brain


def sense_scan(seed, name, water=False):
    k, plain = full_encodes((3, 3, 1)), small_brain()
    options = {"points": 32, "sens": plain.sens.data, "noise_sd": 0.5, "water_k": k if water else None}
    return simulate(plain.phantom, GRID.shape, k, seed=seed, name=name, **options)


@pytest.fixture
def solvers(monkeypatch):
    """The names of the threads in which a model was solved."""
    names, solve = [], CompartmentModel._fresh
    monkeypatch.setattr(
        CompartmentModel, "_fresh", lambda *a: names.append(threading.current_thread().name) or solve(*a)
    )
    return names


def push(chain, readouts):
    """As slowly as a scanner, which leaves time for the work ahead."""
    for readout in readouts:
        chain.push(readout)
        if chain.preparing:
            chain.preparing.join()


def live(scan, header=None):
    chain = Chain(Config(), Run(header or scan.header, Inputs(scan.mask, scan.sens), live=True))
    push(chain, scan.readouts())
    return chain.finish()


@pytest.mark.parametrize("water", [False, True])
def test_announced_encodes_are_solved_while_the_scan_runs(solvers, water):
    scan = sense_scan(11, "announced", water)
    spectra = live(scan, replace(scan.header, parameters={"EncodedMatrix": "3 3 1"}))
    assert solvers == ["prepare"]
    offline = run_chain(scan.header, scan.readouts(), mask=scan.mask, sens=scan.sens).spectra
    assert error(spectra.data, offline.data) < 1e-5


def test_a_protocol_that_has_run_is_solved_ahead_for_the_new_scans_own_noise(solvers):
    live(sense_scan(21, "again"))
    solvers.clear()
    scan = sense_scan(22, "again")
    spectra = live(scan)
    assert solvers == ["prepare"]
    assert (
        error(
            spectra.data, run_chain(scan.header, scan.readouts(), mask=scan.mask, sens=scan.sens).spectra.data
        )
        < 1e-5
    )


@pytest.mark.parametrize(
    ("sizes", "centric"), [((3, 3), False), ((4, 4), False), ((5, 3), False), ((5, 5), True), ((4, 4), True)]
)
def test_encodes_that_are_not_announced_are_told_from_the_first_few(solvers, sizes, centric):
    k, plain = full_encodes((*sizes, 1)), small_brain()
    k = k[np.argsort(np.hypot(*k.T[:2]), kind="stable")] if centric else k
    scan = simulate(plain.phantom, GRID.shape, k, points=32, sens=plain.sens.data, name=f"{sizes} {centric}")
    spectra = live(scan)
    assert set(solvers) == {"prepare"}
    offline = run_chain(scan.header, scan.readouts(), mask=scan.mask, sens=scan.sens).spectra
    assert error(spectra.data, offline.data) < 1e-4


def rolled(volume):
    return replace(volume, data=np.roll(volume.data, 1, axis=0))


@pytest.mark.parametrize("change", ["mask", "mask during the scan", "sens", "noise", "position", "patient"])
def test_nothing_worked_out_ahead_outlives_a_change(solvers, change):
    scan = sense_scan(41, "changing")
    before = live(scan)
    header, mask, sens, readouts = scan.header, scan.mask, scan.sens, list(scan.readouts())
    if change == "noise":
        for readout in (own for own in readouts if own.role == "noise"):
            readout.data = readout.data * np.arange(1, 1 + len(readout.data), dtype=np.float32)[:, None]
    elif change == "position":
        readouts = [replace(own, placement=(own.placement[0] + 15, *own.placement[1:])) for own in readouts]
    elif change == "sens":
        sens = rolled(sens)
    else:
        mask = rolled(mask)
    if change == "patient":
        header = replace(header, exam=replace(header.exam, patient_id="the next one"))
    solvers.clear()
    run = Run(header, Inputs(scan.mask if "during" in change else mask, sens), live=True)
    chain = Chain(Config(), run)
    push(chain, map(copy, readouts[:-4]))
    run.inputs = Inputs(mask, sens)
    chain.retarget(Config())
    push(chain, map(copy, readouts[-4:]))
    spectra = chain.finish()
    assert "MainThread" not in solvers
    assert error(spectra.data, run_chain(header, readouts, mask=mask, sens=sens).spectra.data) < 1e-5
    assert error(spectra.data, before.data) > 1e-3
    for _, content in Replies(run, spectra).export.spectra():
        assert dcmread(BytesIO(content)).PatientID == header.exam.patient_id


def test_a_wrong_guess_changes_nothing():
    scan = sense_scan(31, "wrong")
    spectra = live(scan, replace(scan.header, parameters={"Encodes": "0 0 0 1 0 0"}))
    assert (
        error(
            spectra.data, run_chain(scan.header, scan.readouts(), mask=scan.mask, sens=scan.sens).spectra.data
        )
        < 1e-5
    )


@pytest.mark.parametrize("first", [(0, 0), (5, 6)])
def test_counters_may_run_over_a_smaller_encoded_matrix(first):
    scan = sense_scan(0, "counted")
    xml = format_header(scan.header).replace("<x>12</x>", "<x>3</x>", 1).replace("<y>14</y>", "<y>3</y>", 1)

    def counted(readout):
        x, y = (0, 0) if readout.k is None else readout.k[0, :2].astype(int) * (1, -1) + 1 + first
        return replace(readout, k=None, counters=counters(segment=x, kspace_encode_step_1=y))

    run = run_chain(parse_header(xml), map(counted, scan.readouts()), settings={"layout.half_voxel": False})
    assert error(run.spectra.data, run_chain(scan.header, scan.readouts()).spectra.data) < 1e-5


def test_snapshots_and_a_late_mask_leave_the_result_alone():
    scan = small_brain()
    chain = Chain(Config(), Run(scan.header))
    assert chain.snapshot() is None
    for readout in scan.readouts():
        chain.push(readout)
    assert error(chain.snapshot().data, run_chain(scan.header, scan.readouts()).spectra.data) < 1e-6
    chain.run.inputs = Inputs(scan.mask)
    chain.retarget(Config())
    assert (
        error(chain.finish().data, run_chain(scan.header, scan.readouts(), mask=scan.mask).spectra.data)
        < 1e-6
    )


def test_replies_follow_fires_convention_with_one_shape_a_series():
    scan = small_brain()
    run = run_chain(scan.header, scan.readouts())
    run.live = True
    replies = Replies(run, run.spectra, dicom=True, carrier=True)
    messages = [*replies.spectra(), *replies.pictures()]
    first = messages[0].value
    assert np.array_equal(first.data[0], run.spectra.data[0, :, :, 0].conj())
    assert (first.image_type, first.flags, first.meta["SiemensDicom_RealDwellTime"]) == (
        5,
        32,
        ["int", "1000000"],
    )
    images = [message.value for message in messages if message.id == Id.IMAGE]
    assert len({(image.series, image.data.shape) for image in images}) == len(
        {image.series for image in images}
    )
    sent = [message.value for message in messages if message.id == Id.DICOM]
    assert (
        sent
        == list(filter(None, map(unpack_carrier, images)))
        == [*replies.export.spectra(), *replies.export.images()]
    )
