from dataclasses import replace

import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.header import Header, excited_volume_parameters, normalise_nucleus
from recon_core.model.kspace import Dimension, KSpace
from recon_core.model.readout import Flag, Readout
from recon_core.model.spectra import Spectra
from tests.recon_core.plain import OBLIQUE, noise, steps

BOX = Grid((1, 1, 1), [20, 30, 15], [11, -23, 7], OBLIQUE)


def test_a_positive_frequency_is_a_higher_shift():
    fid = np.exp(2j * np.pi * 125 * np.arange(64) * 1e-3)
    spectra = Spectra(fid[None, None], 1e-3, 125e6, "1H", 4.65, BOX, "csi")
    assert spectra.ppm()[np.abs(np.fft.fftshift(np.fft.fft(fid))).argmax()] == pytest.approx(5.65)
    assert spectra.to_hz(5.65) == pytest.approx(125)
    looped = replace(spectra, dimensions=(Dimension("repetition", (0, 2)), Dimension("set", (0, 1))))
    assert looped.frame_names()[1] == "repetition 0, set 1"


def test_header_parameters():
    header = Header(123e6, parameters={"a": "1,5", "b": "True", "c": "nan", **excited_volume_parameters(BOX)})
    assert (header.number("a"), header.number("b"), header.centre_ppm) == (1.5, 1, 4.65)
    assert header.excited_volume().same_box(BOX, 1e-6)
    assert Header(49e6, nucleus=normalise_nucleus("p-31")).centre_ppm == 0
    with pytest.raises(InputError, match="must be a number"):
        header.number("c")


@pytest.mark.parametrize(
    "header", [Header(0), Header(123e6, (8, 0, 1)), Header(123e6, parameters={"ScanKind": "imaging"})]
)
def test_headers_that_cannot_give_spectra_are_refused(header):
    with pytest.raises(InputError):
        header.require_spectroscopy()


def test_samples_are_read_once_and_only_when_used():
    reads = []
    readout = Readout(lambda: reads.append(1) or np.ones((2, 8)), 1e-3, (2, 8), flags=Flag.WATER)
    readout.apply(lambda data: data[:, :4], (2, 4))
    assert (reads, readout.shape, readout.role) == ([], (2, 4), "water")
    assert readout.data.shape == readout.data.shape == (2, 4)
    assert reads == [1]


def test_moving_or_staggered_shots_have_no_encodes():
    still = KSpace.phase_encoded(noise(4, 1, 8), steps(2, 2, 1), 1e-3)
    for kspace in (replace(still, k=still.k.repeat(8, 1)), replace(still, start_s=np.arange(4) * 1e-4)):
        with pytest.raises(InputError, match="--method"):
            _ = kspace.encodes
