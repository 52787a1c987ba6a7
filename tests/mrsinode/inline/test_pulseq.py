"""Pulseq scans as converters send them: to the node, and to the commands that read files."""

import json
import threading
from contextlib import closing

import ismrmrd
import nibabel
import numpy as np
import pytest

import mrsinode
from mrsinode.cli import main
from mrsinode.inline.node import Node
from mrsinode.inline.pulseq import Translator
from mrsinode.inline.site import NodeSettings
from protocols.mrd.header import format_header
from protocols.mrd.wire import Id, Message, encode
from readers.scans import open_scan
from recon_core.model.header import Header
from recon_core.model.readout import Readout
from tests.support import pulseq as q
from tests.support.converted import streamed, styled, with_triple, write_converted
from tests.support.node import running_node
from tests.support.scans import error
from tests.support.twix import Line

SOURCES = [(-90, 60, 0, 2.0, 1.0), (30, 0, 0, 3.2, 0.5)]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A folder with CSI in two segments a readout, as TWIX and through our stylesheet, and its result."""
    folder = tmp_path_factory.mktemp("pulseq")
    scan, seq = q.scanned(q.csi(), folder, SOURCES, segments=2)
    assert main(["stylesheet", "-o", folder]) == 0
    with open_scan(scan) as source, ismrmrd.Dataset(str(folder / "scan.h5")) as dataset:
        dataset.write_xml_header(with_triple(styled(scan, folder), "<relativeTablePosition>", (0, 0, -40)))
        for readout in source.readouts():
            dataset.append_acquisition(ismrmrd.Acquisition.from_array(readout.data, sample_time_us=10))
    return folder, mrsinode.recon(scan, seq=seq)


def spectra_of(replies):
    return np.conj([r.value.data for r in replies if r.id == Id.IMAGE and r.value.series == 0]).ravel()


def texts(replies):
    return " ".join(reply.value for reply in replies if reply.id == Id.TEXT)


def test_the_node_finds_a_sequence_that_is_added_and_can_repeat_the_scan_that_lacked_it(files, tmp_path):
    folder, wanted = files
    (sequences := tmp_path / "sequences").mkdir()
    with closing(Node(NodeSettings(tmp_path / "node", port=0, options={"seq": sequences}))) as node:
        server = node.listen()
        (thread := threading.Thread(target=server.serve, args=(node.stopping,))).start()
        try:
            assert "ERROR No sequence in" in texts(streamed(folder / "scan.h5", server.port))
            (failed,) = node.site.spools.glob("*.mrd")
            (sequences / "new.seq").write_bytes((folder / "scan.seq").read_bytes())
            replies = streamed(folder / "scan.h5", server.port)
            repeat = node.again(failed.stem, "csi")
            node.backlog.settle(30)
        finally:
            node.stopping.set()
            thread.join()
    assert error(spectra_of(replies), wanted.spectra.data.ravel()) < 1e-5 and not texts(replies)
    saved = nibabel.load(tmp_path / "node" / repeat / "spectra.nii")
    assert error(np.conj(saved.dataobj).ravel(), wanted.spectra.data.ravel()) < 1e-5
    # The spools need the sequence no longer, so a node without it recovers them.
    (tmp_path / "other" / "spool").mkdir(parents=True)
    (tmp_path / "other" / "spool" / failed.name).write_bytes(failed.read_bytes())
    with closing(Node(NodeSettings(tmp_path / "other"))) as node:
        node.start()
        node.backlog.settle(30)
    recovered = nibabel.load(tmp_path / "other" / failed.stem / "spectra.nii")
    np.testing.assert_array_equal(recovered.dataobj, saved.dataobj)
    np.testing.assert_allclose(
        recovered.affine[:3], wanted.spectra.grid.affine[:3] * [[-1], [-1], [1]], atol=1e-3
    )


def test_a_node_without_sequences_says_what_it_needs_and_takes_a_replay(files, tmp_path):
    folder, wanted = files
    with running_node(tmp_path / "node") as port:
        assert "ERROR This is a Pulseq scan" in texts(streamed(folder / "scan.h5", port))
        mrsinode.replay(folder / "scan.dat", f"127.0.0.1:{port}", tmp_path / "out", seq=folder)
    with ismrmrd.Dataset(str(tmp_path / "out" / "images.h5"), mode="r") as saved:
        images = [saved.read_image("image_0", n).data for n in range(saved.number_of_images("image_0"))]
    assert error(np.conj(images).ravel(), wanted.spectra.data.ravel()) < 1e-5


@pytest.mark.parametrize("kept_back", [0, 2])
def test_noise_that_gadgetron_keeps_back_does_not_shift_the_encodes(kept_back, tmp_path):
    sequence = q.add(q.new(), *[(q.adc(), q.label("NOISE", 1))] * 2, q.label("NOISE", 0))
    for kx in (-1, 0, 1):
        q.add(sequence, q.hard(40), q.steps(kx), q.adc())
    header = Header(1e8).having(sequence_signature=q.saved(sequence, tmp_path / "a.seq"))
    sent = [(Message(Id.HEADER, format_header(header)), [])]
    for number in range(kept_back + 1, 6):
        raw = bytearray(b"".join(encode(Id.ACQUISITION, readout := Readout(np.ones((1, 64)), 1e-5))))
        raw[16] = number  # scan_counter
        sent.append((Message(Id.ACQUISITION, readout), [bytes(raw)]))
    _, *readouts = (own.value for own, _ in Translator([tmp_path], pytest.fail, lambda: True).over(sent))
    assert [own.k[0, 0] for own in readouts if own.role == "signal"] == [-1, 0, 1]
    assert len(readouts) == 5 - kept_back


def test_the_default_stylesheet_loses_the_signature_and_has_left_handed_axes(files, tmp_path):
    folder, _ = files
    lines = [Line(data, {"Lin": n}) for n, data in enumerate(q.signals(q.csi(), SOURCES))]
    scan = write_converted(
        tmp_path / "a.h5", lines, (64, 64, 1), (240, 180, 40), q.CENTRE_MM, q.GRADIENT_AXES
    )
    result = mrsinode.recon(scan, seq=folder / "scan.seq", frequency_mhz=q.MHZ)
    for *mm, ppm, _ in SOURCES:
        np.testing.assert_allclose(q.found(result.spectra, ppm)[0], mm, atol=0.01)
    assert any("records no signature" in warning for warning in result.warnings)


def test_a_study_and_a_plan_take_the_sequence(files, tmp_path):
    folder, wanted = files
    (tmp_path / "study.csv").write_text(f"id,scan,seq\na,{folder}/scan.dat,{folder}\n")
    assert main(["batch", tmp_path / "study.csv", "-o", tmp_path / "out", "--jobs", "1"]) == 0
    assert json.loads((tmp_path / "out" / "a" / "summary.json").read_text())["scan"]["matrix"] == [4, 3, 1]
    labels = 1 + (np.arange(12).reshape(4, 3, 1) > 5).astype(np.uint8)
    affine = wanted.spectra.grid.affine * [[-1], [-1], [1], [1]]
    nibabel.save(nibabel.Nifti1Image(labels, affine), mask := tmp_path / "mask.nii")
    plan = mrsinode.fslam(mask, like=folder / "scan.dat", seq=folder, encodes="2x1", target=1)
    assert plan.grid.same_box(wanted.spectra.grid) and plan.grid.shape == (4, 3, 1)
    with pytest.raises(mrsinode.InputError, match="Pulseq scan"):
        mrsinode.fslam(mask, like=folder / "scan.dat", encodes="2x1", target=1)
