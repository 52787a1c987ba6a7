import re

import numpy as np
import pytest

from readers.lcmodel import read_basis
from recon_core.errors import InputError
from tests.support.data import real

TIMES = np.arange(512) * 1e-3


def text(end="$END", form="{:13.5E}", conc=1.0, sense=-1, names=("Cre", "Ins", "MM09")):
    """Singlets of 3, 1 and 1 protons, the second at twice its stated concentration."""
    parts = [
        f" $SEQPAR HZPPPM = 123.2, ECHOT = 30., SEQ = 'PRESS 3/4' {end}\n",
        f" $BASIS1 BADELT = 1.D-3, NDATAB = 512 {end}\n",
    ]
    for name, ppm, protons in zip(names, (3.027, 3.55, 0.9), (3, 2, 1), strict=True):
        fid = conc * protons * np.exp((sense * 2j * np.pi * (ppm - 4.65) * 123.2 - np.pi * 6) * TIMES)
        values = "".join(map(form.format, np.fft.fft(fid).view(float)))
        parts.append(f" $BASIS ID = ' ', METABO = '{name}', CONC = {conc}, ISHIFT = 0 {end}\n{values}\n")
    return "".join(parts)


def read(tmp_path, content, encoding="ascii"):
    (tmp_path / "a.basis").write_bytes(content.encode(encoding))
    return read_basis(tmp_path / "a.basis")


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text(end="/"),
        text(conc=50.0),
        text(sense=1),
        text(form="{: .4E}"),
        text().replace("\n", "\r\n"),
        text().lower(),
    ],
    ids=range(7),
)
def test_as_programs_write_it(tmp_path, content):
    file = read(tmp_path, content)
    assert (file.basis.names[:2], file.echo_time_ms, file.frequency_mhz) == (("Cr", "mI"), 30, 123.2)
    assert [element.kind for element in file.basis.elements] == ["metabolite", "metabolite", "macromolecule"]
    assert file.basis.lorentz_hz == pytest.approx(6, abs=0.05)
    signal = file.basis.elements[1].signal.sample(100, 7e-4, 0, 123.2, 3.55)
    assert signal == pytest.approx(2 * np.exp(-np.pi * 6 * 7e-4 * np.arange(100)), abs=0.01)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("not a basis", "not an LCModel basis"),
        (text()[:-200], "pairs of numbers"),
        (text().replace("1.D-3", "-1.D-3"), "encrypted"),
        (text().replace("HZPPPM = 123.2,", ""), "HZPPPM"),
        (text().replace("512", "99999999"), "not plausible"),
        (text(names=("Cr", "Cre", "X")), "two elements"),
        (text(names=("A", "B", "C")), "by which to scale"),
        (text(names=("A", "Cr", "C")), "no singlet"),
        (" $BASIS $END\n" * 10_000, "more than 64"),
        (re.sub(r"\$END", "", text()), "no end"),
    ],
    ids=range(10),
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_real_basis_whose_points_are_shifted():
    basis = read_basis(real("fitting/press-30ms-3t.basis")).basis
    naa = basis.elements[basis.names.index("NAA")].signal.sample(4096, 1e-3, 0, 123.2, 2.008)
    assert abs(np.fft.fftfreq(4096, 1e-3)[np.abs(np.fft.fft(naa)).argmax()]) < 0.5
    assert basis.duration_s == pytest.approx(0.51, abs=0.05)
