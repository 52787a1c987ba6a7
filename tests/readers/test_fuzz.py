"""Damaged files give a result or an InputError, whatever the format and the command."""

import re
from contextlib import suppress

import numpy as np
import pytest

import mrsinode
from tests.support.twix import write_twix
from tests.support.twix_csi import csi_lines, csi_measurement, noise_lines, phantom

KINDS = ("vb.dat", "ve.dat", "scan.mrd", "scan.nii")
WORDS = (
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\x7f",
    b"\0\0\xc0\x7f",
    b"\0\0\x80\x7f",
    bytes(4),
    b"\xff\x03\0\0",
)
NUMBERS = (b"0", b"-1", b"nan", b"1e99", b"1e-99", b"999", b"9e9", b"x", b"")


def sample(folder, name):
    import nibabel

    shape, path = (4, 3, 1), folder / name
    if name.endswith(".nii"):
        image = nibabel.Nifti2Image(phantom(shape).astype(np.complex64), np.diag([9.0, 8, 7, 1]))
        image.header["pixdim"][4] = 5e-4
        meta = b'{"SpectrometerFrequency": [49.894], "ResonantNucleus": ["31P"], "EchoTime": 0.0023}'
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension(44, meta))
        nibabel.save(image, path)
        return path
    version = "vb" if name == "vb.dat" else "ve"
    measurement = csi_measurement(shape, noise_lines(1) + csi_lines(phantom(shape), version))
    if name.endswith(".dat"):
        return write_twix(path, measurement, version=version)
    mrsinode.convert(write_twix(folder / "source.dat", measurement), path)
    return path


def damaged(raw, seed):
    """Cut short, with bits flipped, with extreme binary words, or with an extreme number in its text."""
    rng, data = np.random.default_rng(seed), bytearray(raw)
    places = rng.choice(np.flatnonzero(np.frombuffer(raw, np.uint8)[: rng.choice([700, 5000, len(raw)])]), 4)
    if seed % 4 == 0:
        return raw[: places[0]]
    if seed % 4 == 1:
        for at in places:
            data[at] ^= 1 << rng.integers(8)
    elif seed % 4 == 2:
        for at in places // 4 * 4:
            data[at : at + 4] = WORDS[rng.integers(len(WORDS))]
    else:
        numbers = list(re.finditer(rb"(?:(?<==\s{2})|(?<=[>\[])|(?<=: ))-?\d[\d.]*", raw))
        start, end = numbers[rng.integers(len(numbers))].span()
        data[start:end] = NUMBERS[rng.integers(len(NUMBERS))].ljust(end - start)[: end - start]
    return bytes(data)


def use(path):
    with suppress(mrsinode.InputError):
        mrsinode.info(path)
    with suppress(mrsinode.InputError):
        mrsinode.convert(path, path.with_name("converted.mrd"), overwrite=True)
    try:
        mrsinode.recon(path)
    except mrsinode.InputError:
        return False
    return True


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", KINDS)
def test_damage_gives_a_result_or_a_refusal(tmp_path, name):
    path = sample(tmp_path, name)
    raw, outcomes = path.read_bytes(), set()
    assert use(path)
    for seed in range(24):
        path.write_bytes(damaged(raw, seed))
        outcomes.add(use(path))
    assert outcomes == {True, False}
