"""Files without a last flag: real scans, and a stream like Gadgetron's after a dropped link."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import mrsinode
from protocols.mrd.files import write_stream
from readers.scans import open_scan
from readers.source import ReadOptions
from recon_core.model.readout import Flag
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import simulate
from tests.support.data import real
from tests.support.scans import GRID, unflagged


def status(path, **options):
    return mrsinode.recon(path, **options).summary["status"]


@pytest.mark.parametrize(
    "name",
    ["siemens/press-ve11-phantom.twix", "siemens/slaser-vb17-water.dat", "siemens/rings-7t.dat",
     "siemens/press-vd13.rda", "mrd/press-ve11-phantom.h5", "mrd/slaser-vb17-water.h5",
     "cardiac-31p/csi.nii.gz", "dicom/philips-standard.dcm", "philips/press_act.sdat"],
)  # fmt: skip
def test_a_real_scan_converted_without_its_last_flags_is_complete(name, tmp_path):
    with open_scan(real(name), ReadOptions()) as source:
        write_stream(tmp_path / "a.mrd", source.header, unflagged(source.readouts()))
    assert status(tmp_path / "a.mrd") == "complete"


@pytest.mark.parametrize("name", ["press-ve11-phantom", "slaser-vb17-water"])
@pytest.mark.parametrize(("lost", "wanted"), [(0, "complete"), (1, "partial")])
def test_a_converters_file_is_judged_by_its_average_limit(name, lost, wanted, tmp_path):
    path = tmp_path / "a.h5"
    path.write_bytes(real(f"mrd/{name}.h5").read_bytes())
    with h5py.File(path, "r+") as file:
        rows = file["dataset/data"][:]
        rows["head"]["flags"] &= ~np.uint64(Flag.LAST_IN_SLICE | Flag.LAST_IN_MEASUREMENT)
        del file["dataset/data"]
        file["dataset/data"] = rows[: len(rows) - lost]
    assert status(path) == wanted


def test_480_of_580_readouts_are_partial(tmp_path):
    grid = GRID.with_shape((16, 18, 1))
    scan = simulate(
        brain_phantom(grid), grid.shape, points=16, noise_sd=0.1, water_k=full_encodes(grid.shape)
    )
    readouts, header = unflagged(scan.readouts()), replace(scan.header, parameters={})
    assert len(readouts) == 580
    write_stream(tmp_path / "whole.mrd", header, readouts)
    write_stream(tmp_path / "cut.mrd", header, readouts[:480])
    assert status(tmp_path / "whole.mrd") == "complete"
    cut = mrsinode.recon(tmp_path / "cut.mrd")
    assert cut.summary["status"] == "partial" and cut.warnings[0].startswith("The scan is partial")
