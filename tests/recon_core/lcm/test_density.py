import numpy as np
import pytest
from scipy.io import loadmat
from scipy.linalg import expm

from readers.lcmodel import read_basis
from recon_core.lcm.basis import GAUSS, simulated_basis
from recon_core.lcm.density import Sequence, lines
from recon_core.lcm.spins import METABOLITES, Spins
from tests.support.data import real

TIMES = np.arange(400) * 1e-3
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2


def fid(spins, sequence, hz_per_ppm, at_ppm):
    ppm, amplitude = lines(spins, sequence, hz_per_ppm)
    return np.exp(2j * np.pi * np.outer(TIMES, ppm - at_ppm) * hz_per_ppm) @ amplitude


def played(spins, events, hz_per_ppm, at_ppm):
    """The sequence written plainly, with crushers as an average over the phases that they give."""
    count = len(spins.ppm)
    ops = np.array(
        [
            [np.kron(np.kron(np.eye(2**n), one), np.eye(2 ** (count - n - 1))) for one in PAULI]
            for n in range(count)
        ]
    )
    _, y, z = total = ops.sum(axis=0)
    h = sum((ppm - at_ppm) * hz_per_ppm * own[2] for ppm, own in zip(spins.ppm, ops, strict=True))
    h = h + sum(j * np.einsum("aij,ajk->ik", ops[a], ops[b]) for (a, b), j in spins.j_hz.items())
    mean = 0
    for turns in np.ndindex(8, 8):
        rho = z
        for kind, value in events:
            generator = {"pulse": np.radians(value) * y, "wait": 2 * np.pi * value * h}.get(kind)
            u = expm(-1j * (np.pi / 4 * turns[value] * z if generator is None else generator))
            rho = u @ rho @ u.conj().T
        mean = mean + rho / 64
    step, signal = expm(-2j * np.pi * h * TIMES[1]), []
    for _ in TIMES:
        signal.append(np.trace((total[0] + 1j * y) @ mean))
        mean = step @ mean @ step.conj().T
    return np.array(signal)


def echo(length, crusher):
    return [
        ("wait", length / 2),
        ("crush", crusher),
        ("pulse", 180),
        ("crush", crusher),
        ("wait", length / 2),
    ]


STEAM = [
    ("wait", 0.02),
    ("crush", 0),
    ("pulse", 90),
    ("crush", 1),
    ("wait", 0.013),
    ("pulse", 90),
    ("crush", 0),
    ("wait", 0.02),
]


@pytest.mark.parametrize(
    ("sequence", "events"),
    [
        (Sequence("fid"), []),
        (Sequence("press", 0.05, 0.014), echo(0.014, 0) + echo(0.036, 1)),
        (Sequence("slaser", 0.06), 2 * echo(0.015, 0) + 2 * echo(0.015, 1)),
        (Sequence("steam", 0.04, mixing_s=0.013), STEAM),
    ],
)
def test_strongly_coupled_spins_against_the_sequence_played_out(sequence, events):
    (spins,), events = METABOLITES["Asp"], [("pulse", 90), *events]
    wanted = played(spins, events, 123.2, 3.0) / played(Spins(spins.ppm), events, 123.2, 3.0)[0] * 3
    assert np.abs(fid(spins, sequence, 123.2, 3.0) - wanted).max() < 1e-3


def test_lactate_is_inverted_at_1_over_j():
    ppm, amplitude = lines(METABOLITES["Lac"][0], Sequence("press", 0.144, 0.012), 297.2)
    assert amplitude[ppm < 2].sum() == pytest.approx(-3, abs=0.02)


@pytest.mark.parametrize("name", ["challenge/press-30ms.BASIS", "press-30ms-3t.basis"])
def test_against_the_bases_of_two_other_simulators(name):
    theirs, ours = (
        read_basis(real(f"fitting/{name}")).basis,
        simulated_basis(Sequence("press", 0.03, 0.011), 123.2),
    )

    def spectrum(basis, element):
        shape = np.exp(-np.pi * (6 - basis.lorentz_hz) * TIMES - GAUSS * (9 - basis.gauss_hz**2) * TIMES**2)
        signal = basis.elements[basis.names.index(element)].signal.sample(400, 1e-3, 0, 123.2, 2.4) * shape
        return np.fft.fft(signal - signal[0] / 2 * (TIMES == 0))[np.abs(np.fft.fftfreq(400, 1e-3)) < 220]

    for element in (
        "NAA",
        "NAAG",
        "Cr",
        "PCr",
        "GPC",
        "PCho",
        "mI",
        "Glu",
        "Gln",
        "Lac",
        "Asp",
        "Tau",
        "Glc",
    ):
        a, b = spectrum(ours, element), spectrum(theirs, element)
        assert np.vdot(a, b).real > 0.98 * np.linalg.norm(a) * np.linalg.norm(b), element
        assert np.linalg.norm(a) == pytest.approx(np.linalg.norm(b), rel=0.08), element


@pytest.mark.parametrize("name", ["Ala", "Asc", "Asp", "GABA", "Gln", "Glu", "Lac", "Tau", "mI"])
def test_shifts_are_those_of_the_reference(name):
    systems = loadmat(real("fitting/spin-systems.mat"), squeeze_me=True, struct_as_record=False)
    reference = np.atleast_1d(systems["sys" + name.replace("mI", "Ins")])[0]
    assert sorted(METABOLITES[name][0].ppm) == pytest.approx(sorted(reference.shifts))
