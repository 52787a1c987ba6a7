"""Inline equals offline: replay and the ismrmrd package against our own node."""

import socket
from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from ismrmrd.serialization import ConfigFile, ProtocolDeserializer, ProtocolSerializer

import mrsinode
from mrsinode.offline.simulation import write_simulation
from protocols.mrd.files import write_stream
from tests.support.data import real
from tests.support.node import running_node
from tests.support.scans import error, small_brain


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, scan = tmp_path_factory.mktemp("scan"), small_brain(eddy=True)
    write_simulation(scan, folder)
    for role in ("noise", "water", "signal"):
        write_stream(folder / f"{role}.mrd", scan.header, (r for r in scan.readouts() if r.role == role))
    return folder


def assert_inline_equals_offline(scan, folder, **options):
    with running_node(folder / "node") as port:
        done = mrsinode.replay(scan, f"127.0.0.1:{port}", folder / "inline", **options)
    offline = mrsinode.recon(scan, **options)
    wanted = offline.spectra.data.ravel()
    with ismrmrd.Dataset(str(folder / "inline" / "images.h5"), mode="r") as saved:
        images = [saved.read_image("image_0", n) for n in range(saved.number_of_images("image_0"))]
    assert error(np.conj([image.data for image in images]).ravel(), wanted) < 1e-5
    objects = [pydicom.dcmread(path) for path in done.files if path.suffix == ".dcm"]
    assert sum(len(o.SpectroscopyData) for o in objects if "SpectroscopyData" in o) == 8 * wanted.size
    assert set(done.warnings) == set(offline.warnings)
    return images, offline


def test_csi_with_noise_and_water_files(files, tmp_path):
    assert_inline_equals_offline(
        files / "signal.mrd", tmp_path, noise=files / "noise.mrd", water=files / "water.mrd"
    )


def test_compartments_from_a_left_handed_mask(files, tmp_path):
    nibabel.save(nibabel.load(files / "mask.nii.gz").slicer[::-1, 1:], files / "flipped.nii")
    (files / "flipped.json").write_bytes((files / "mask.json").read_bytes())
    images, offline = assert_inline_equals_offline(
        files / "scan.h5", tmp_path, mask=files / "flipped.nii", central="5x6", ecc=False
    )
    assert [image.meta["Name"] for image in images] == list(offline.spectra.compartments.names)


@pytest.mark.parametrize("name", ["press-ve11-phantom.twix", "slaser-vb17-water.dat"])
def test_real_twix(name, tmp_path):
    assert_inline_equals_offline(real(f"siemens/{name}"), tmp_path)


def test_the_nodes_refusal_is_passed_on(files, tmp_path):
    with running_node(tmp_path / "node") as port, pytest.raises(OSError, match="no method 'none'"):
        mrsinode.replay(files / "scan.h5", f"127.0.0.1:{port}", tmp_path / "inline", method="none")


def test_a_water_file_on_another_grid_is_refused(files, tmp_path):
    scan = small_brain(eddy=True)
    write_stream(tmp_path / "water.mrd", replace(scan.header, matrix=(6, 6, 1)), scan.readouts())
    with running_node(tmp_path / "node") as port, pytest.raises(mrsinode.InputError, match="matrix"):
        mrsinode.replay(files / "scan.h5", f"127.0.0.1:{port}", tmp_path / "a", water=tmp_path / "water.mrd")


def test_a_client_on_the_ismrmrd_package(files, tmp_path):
    with (
        running_node(tmp_path) as port,
        socket.create_connection(("127.0.0.1", port), 30) as connection,
        connection.makefile("rwb") as stream,
        (files / "signal.mrd").open("rb") as scan,
    ):
        with ProtocolSerializer(stream) as out:
            out.serialize(ConfigFile("csi+carrier"))
            for item in ProtocolDeserializer(scan).deserialize():
                out.serialize(item)
        images = [r for r in ProtocolDeserializer(stream).deserialize() if isinstance(r, ismrmrd.Image)]
    assert (
        error(images[0].data.conj().ravel(), mrsinode.recon(files / "signal.mrd").spectra.data.ravel()) < 1e-5
    )
    carriers = [image for image in images if "CarrierBytes" in image.meta]
    assert {image.data.tobytes()[128:132] for image in carriers} == {b"DICM"}


def test_carriers_are_unpacked_once(files, tmp_path):
    names = ["map_000.dcm", "preview.dcm", "spectra.dcm"]
    with running_node(tmp_path / "node") as port:
        mrsinode.replay(files / "signal.mrd", f"127.0.0.1:{port}", tmp_path / "inline", method="csi+carrier")
    assert sorted(path.name for path in (tmp_path / "inline" / "dicom").iterdir()) == names
