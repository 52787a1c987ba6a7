"""The real output of siemens_to_ismrmrd, with its default stylesheet and with ours."""

import re
import subprocess

import numpy as np
import pytest

import mrsinode
from mrsinode.cli import main
from protocols.mrd.wire import Id
from recon_core.model.header import nucleus_at
from tests.support.converted import header_of, streamed, styled, with_header, with_triple, write_converted
from tests.support.data import real, tool
from tests.support.node import running_node
from tests.support.scans import error
from tests.support.twix_csi import csi_lines, phantom

TWIX = {"press-ve11-phantom": "twix", "slaser-vb17-water": "dat", "rings-7t": "dat"}
GRADIENTS = [(-1, 0, 0), (0, 1, 0), (0, 0, 1)]


def pair(name):
    return real(f"mrd/{name}.h5"), real(f"siemens/{name}.{TWIX[name]}")


def inline(path, folder):
    """The node's first image, and its warnings and errors."""
    with running_node(folder / "node") as port:
        replies = streamed(path, port)
    images = [reply.value for reply in replies if reply.id == Id.IMAGE]
    return images and images[0], [reply.value for reply in replies if reply.id == Id.TEXT]


@pytest.mark.parametrize("name", ["press-ve11-phantom", "slaser-vb17-water"])
def test_a_single_voxel_is_its_twix_spectrum_with_a_placeholder_for_a_voxel(name, tmp_path):
    converted, twix = pair(name)
    result, wanted = mrsinode.recon(converted), mrsinode.recon(twix, settings={"oversampling.factor": 1})
    assert error(result.spectra.data, wanted.spectra.data) < 1e-5
    assert error(result.spectra.water.data, wanted.spectra.water.data) < 1e-5
    assert result.spectra.noise_sd == pytest.approx(wanted.spectra.noise_sd)
    assert not result.summary["scan"]["geometry_known"] and result.spectra.grid.fov_mm.max() < 500
    assert any("mrsinode stylesheet" in warning for warning in result.warnings)
    assert mrsinode.info(converted)["fov_mm"] is None
    image, said = inline(converted, tmp_path)
    assert error(image.data.ravel().conj(), wanted.spectra.data.ravel()) < 1e-5
    (unnamed,) = [text for text in said if "names no patient" in text]
    assert [text for text in said if text != unnamed] == [f"WARNING {text}" for text in result.warnings]


def test_the_ring_scan_is_refused_with_what_it_lacks(tmp_path):
    with pytest.raises(mrsinode.InputError, match=r"ring scan.*spectral points.*mrsinode stylesheet"):
        mrsinode.recon(real("mrd/rings-7t.h5"))
    image, said = inline(real("mrd/rings-7t.h5"), tmp_path)
    assert not image and "mrsinode stylesheet" in said[0]


@pytest.mark.parametrize("name", TWIX)
def test_with_our_stylesheet_each_equals_its_twix_file(name, tmp_path):
    converted, twix = pair(name)
    assert main(["stylesheet", "-o", tmp_path]) == 0
    xml = styled(twix, tmp_path)
    schema = ["--noout", "--schema", "/usr/share/ismrmrd/schema/ismrmrd.xsd", "-"]
    known = xml.replace("relativeTablePosition>", "skip>")  # Debian's schema may be older than this element
    known = known[: known.index("<skip>")] + known[known.index("</skip>") + 7 :]
    subprocess.run([tool("xmllint"), *schema], input=known, text=True, check=True)
    path = with_header(converted, tmp_path / "ours.h5", xml)
    result, wanted = mrsinode.recon(path), mrsinode.recon(twix)
    assert error(result.spectra.data, wanted.spectra.data) < 1e-6
    np.testing.assert_allclose(result.spectra.grid.affine, wanted.spectra.grid.affine, atol=1e-3)
    assert (result.warnings, result.summary["scan"]) == (wanted.warnings, wanted.summary["scan"])
    image, said = inline(path, tmp_path)
    assert error(image.data.ravel().conj(), wanted.spectra.data.ravel()) < 1e-5
    assert sorted(said) == sorted(f"WARNING {warning}" for warning in wanted.warnings)


@pytest.mark.parametrize("version", ["ve", "vb"])
def test_converted_csi_lies_on_the_table_once_by_every_route(version, tmp_path):
    truth = phantom((6, 4, 1))
    lines = csi_lines(truth, version, repeats=lambda k: 1 + (version == "vb"))
    path = write_converted(
        tmp_path / "a.h5", lines, (6, 4, 1), (60, 40, 10), (3, 4, 5), GRADIENTS, (0, 0, -70)
    )
    mrsinode.convert(path, tmp_path / "again.h5")
    image, _ = inline(path, tmp_path)
    assert image.placement[:3] == pytest.approx((3, 4, 5))  # FIRE adds the table's position itself
    (spool,) = tmp_path.glob("node/spool/*")
    for scan in (path, tmp_path / "again.h5", spool):
        spectra = mrsinode.recon(scan).spectra
        assert spectra.grid.centre_mm == pytest.approx((3, 4, -65))
        assert spectra.grid.axes[0] == pytest.approx((-1, 0, 0))
        assert error(np.abs(spectra.data[0, ::-1]), np.abs(truth)) < 1e-2
    assert error(image.data.ravel().conj(), spectra.data.ravel()) < 1e-5


@pytest.mark.parametrize("kept", [24, 20, 12])
def test_converted_csi_that_was_cut_short_is_partial(kept, tmp_path):
    lines = csi_lines(phantom((6, 4, 1)), "ve")[:kept]
    path = write_converted(tmp_path / "a.h5", lines, (6, 4, 1), (60, 40, 10), (3, 4, 5), GRADIENTS)
    assert mrsinode.recon(path).summary["status"] == ("complete" if kept == 24 else "partial")


@pytest.mark.parametrize(("hz", "warns"), [("123254849", False), ("49894693", True)])
def test_without_a_field_only_a_usual_frequency_passes_for_protons(hz, warns, tmp_path):
    source = real("mrd/press-ve11-phantom.h5")
    xml = re.sub("<systemFieldStrength_T>.*?</systemFieldStrength_T>", "", header_of(source))
    said = mrsinode.info(with_header(source, tmp_path / "a.h5", xml.replace("123254849", hz)))["warnings"]
    assert any("1H is assumed" in warning for warning in said) is warns


def test_a_moved_table_does_not_make_up_a_voxels_place(tmp_path):
    source = real("mrd/press-ve11-phantom.h5")
    xml = with_triple(header_of(source), "<relativeTablePosition>", (0, 0, 40))
    assert mrsinode.info(with_header(source, tmp_path / "a.h5", xml))["centre_lps_mm"] is None


def test_the_nucleus_follows_from_frequency_and_field(tmp_path):
    source = real("mrd/press-ve11-phantom.h5")
    path = with_header(source, tmp_path / "a.h5", header_of(source).replace("123254849", "49894693"))
    result = mrsinode.recon(path)
    assert (result.spectra.nucleus, result.spectra.centre_ppm) == ("31P", 0)
    assert any("mean 31P" in warning for warning in result.warnings)
    assert not any("nucleus" in warning for warning in mrsinode.recon(path, nucleus="31P").warnings)


@pytest.mark.parametrize(
    ("mhz", "field_t", "nucleus"),
    [(123.25, 3, "1H"), (127.7, 3, "1H"), (49.89, 3, "31P"), (51.7, 3, "31P"), (115.95, 2.8936, "19F"),
     (32.6, 2.8936, "23NA"), (31.0, 2.8936, "13C"), (45.62, 6.98, "2H"), (80, 3, None), (123.25, None, None)],
)  # fmt: skip
def test_nuclei_at_true_and_nominal_fields(mhz, field_t, nucleus):
    assert nucleus_at(mhz * 1e6, field_t) == nucleus
