"""A Siemens scanner made of MRzeroCore: it plays a Pulseq file on spins in the patient, and writes TWIX.

`MRZERO_PYTHON` names an interpreter that has MRzeroCore. No sign or axis here comes from mrsinode.
"""

import os
import re
import subprocess
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pydicom
import pypulseq
import twixtools
from scipy.ndimage import map_coordinates, uniform_filter
from spec2nii.GSL.gslfunctions import calc_prs

from benchmarks.validation.common import DATA
from tests.support import twix

MHZ = {"1H": 123.25232, "31P": 49.894693}
CENTRE_PPM = {"1H": 4.65, "31P": 0.0}
T1_S, T2_S, T2_DASH_S = 1.2, 0.15, 0.2


@dataclass(frozen=True, eq=False)
class Spins:
    """Cubes of tissue at LPS positions. Only those marked as water feel the suppression."""

    position_mm: np.ndarray
    density: np.ndarray
    ppm: np.ndarray
    water: np.ndarray
    size_mm: float


@dataclass(frozen=True)
class Placement:
    """What the operator enters."""

    centre_mm: tuple[float, float, float]
    normal: tuple[float, float, float]
    rotation_rad: float

    @property
    def gradients(self) -> np.ndarray:
        """The protocol's read, phase and slice gradients as rows, by spec2nii's copy of Siemens' rule."""
        phase, read = calc_prs(np.array(self.normal, float), self.rotation_rad, False)
        return np.array([read, phase, self.normal])

    def to_patient(self, offset_mm: np.ndarray) -> np.ndarray:
        return self.centre_mm + offset_mm @ self.gradients


def mrzero(sequence: Path, position_m: np.ndarray, **spins: np.ndarray | float) -> np.ndarray:
    """MRzeroCore's own signal, (samples, coils), for positions along the file's x, y and z."""
    plain = {"PD": np.ones(len(position_m)), "water": np.zeros(len(position_m), bool), "size_m": 1e-5}
    with TemporaryDirectory() as folder:
        job, signal = Path(folder, "spins.npz"), Path(folder, "signal.npy")
        np.savez(job, pos=position_m, T1=T1_S, T2=T2_S, T2dash=T2_DASH_S, **plain | spins)
        script = Path(__file__).with_name("mrzero_run.py")
        command = [os.environ["MRZERO_PYTHON"], "-I", "-W", "ignore", script, sequence, job, signal]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return np.load(signal)


def frequency_of_a_higher_field() -> float:
    """MRzeroCore's frequency for +100 Hz in a real FID sequence. A scanner's is +100 Hz."""
    fid = mrzero(DATA / "pulseq/fid.seq", np.zeros((2, 3)), B0=np.full(2, 100.0), coils=np.ones((1, 2)))[:, 0]
    return np.angle(np.vdot(fid[:-1], fid[1:])) / (2 * np.pi * 31.25e-6)


def real_scan_correlations() -> dict[tuple[str, str], float]:
    """For each guess at the file's x and y, how well a real scan then matches the scanner's own image.

    The image is the sum of the real samples against MRzeroCore's conjugated signal from each point.
    """
    probe_m, n = 2e-4, 256
    probes = np.array([[0, 0, 0], [probe_m, 0, 0], [0, probe_m, 0]])
    played = mrzero(DATA / "pulseq/gre.seq", probes, B0=np.zeros(3), coils=np.eye(3)).conj().reshape(n, n, 3)
    radians_m = np.angle(played[..., 1:] / played[..., :1]) / probe_m
    scan = twixtools.read_twix(str(DATA / "pulseq/gre.dat"), parse_geometry=False, verbose=False)[-1]
    lines = [line for line in scan["mdb"] if line.is_image_scan()]
    samples = np.array([line.data for line in lines]) * np.exp(-1j * np.angle(played[:, None, :, 0]))
    along_mm = np.arange(-126.0, 127, 2)
    window = np.hanning(n)[:, None] ** 4
    x, y = (window * np.exp(-1e-3j * np.outer(r, along_mm)) for r in (radians_m[0, :, 0], radians_m[:, 0, 1]))
    ours = np.linalg.norm(np.einsum("lcs,sx,ly->cxy", samples, x, y, optimize=True), axis=0)

    box = scan["hdr"]["MeasYaps"]["sSliceArray"]["asSlice"][0]
    centre, normal = (
        tuple(box[key].get(f"d{axis}", 0.0) for axis in ("Sag", "Cor", "Tra"))
        for key in ("sPosition", "sNormal")
    )
    read, phase, _ = Placement(centre, normal, box.get("dInPlaneRot", 0.0)).gradients
    image = pydicom.dcmread(DATA / "pulseq/gre.IMA")
    pixels = uniform_filter(image.pixel_array.astype(float), 3)
    guesses, found = {"+read": read, "−read": -read, "+phase": phase, "−phase": -phase}, {}
    for first, second in product(guesses, repeat=2):
        if first[1:] != second[1:]:
            offset = along_mm[:, None, None] * guesses[first] + along_mm[:, None] * guesses[second]
            offset += np.subtract(centre, image.ImagePositionPatient)
            columns, rows = np.reshape(image.ImageOrientationPatient, (2, 3)) @ offset.reshape(-1, 3).T
            theirs = map_coordinates(pixels, np.array([rows, columns]) / image.PixelSpacing[0], order=1)
            found[first, second] = np.corrcoef(theirs, ours.ravel())[0, 1]
    return found


def play(sequence: Path, spins: Spins, placement: Placement, nucleus: str) -> np.ndarray:
    """The scanner's samples without noise, (samples, coils), from the first pulse on.

    The file's x, y and z are the protocol's gradients, and the signal is conjugated: see the two functions
    above. No real scan tells the sign of z.
    """
    signal = mrzero(
        sequence,
        1e-3 * (spins.position_mm - placement.centre_mm) @ placement.gradients.T,
        PD=spins.density,
        B0=(spins.ppm - CENTRE_PPM[nucleus]) * MHZ[nucleus],
        water=spins.water,
        coils=np.full((1, len(spins.ppm)), 0.6 + 0.8j),
        size_m=1e-3 * spins.size_mm,
    )
    return signal.conj()


def write_scan(
    path: Path, sequence: Path, signal: np.ndarray, placement: Placement, nucleus: str, noise_sd: float
) -> Path:
    """TWIX as Pulseq's interpreter writes it: labels as counters, a signature, and placeholder timing."""
    file = pypulseq.Sequence()
    file.read(str(sequence))
    labels = file.evaluate_labels(evolution="adc")
    blocks = (file.get_block(number) for number, events in file.block_events.items() if events[5])
    lengths = [int(block.adc.num_samples) for block in blocks]
    signal = np.pad(signal, ((sum(lengths) - len(signal), 0), (0, 0)))  # readouts before the first pulse
    signal = signal + np.random.default_rng(1).standard_normal((*signal.shape, 2)) @ [1, 1j] * noise_sd
    lines = []
    for n, data in enumerate(np.split(signal, np.cumsum(lengths)[:-1])):
        own = {label: int(values[n]) for label, values in labels.items()}
        counters = {"Lin": own.get("LIN", n), "Ave": own.get("AVG", 0), "Set": own.get("SET", 0)}
        lines.append(twix.Line(data.T, counters, twix.NOISE * own.get("NOISE", 0)))
    sizes = zip(("dReadoutFOV", "dPhaseFOV", "dThickness"), file.definitions["FOV"], strict=True)
    protocol = {
        **twix.PLAIN,
        "tSequenceFileName": '"%CustomerSeq%\\pulseq_v1_5"',
        "sTXSPEC.asNucleusInfo[0].tNucleus": f'"{nucleus}"',
        "sTXSPEC.asNucleusInfo[0].lFrequency": round(MHZ[nucleus] * 1e6),
        "sRXSPEC.alDwellTime[0]": 10000,
        "alTR[0]": 50000,
        "alTE[0]": 20000,
        "sKSpace.lBaseResolution": 64,
        "sKSpace.lPhaseEncodingLines": 64,
        "sKSpace.ucDimension": "0x4",
        "sSpecPara.lVectorSize": None,
        f"{twix.SLICE}.dInPlaneRot": placement.rotation_rad,
        **{f"{twix.SLICE}.{key}": 1e3 * size for key, size in sizes},
        **twix.vector_keys(f"{twix.SLICE}.sPosition.d", placement.centre_mm),
        **twix.vector_keys(f"{twix.SLICE}.sNormal.d", placement.normal),
    }
    (signature,) = re.findall(r"^Hash (\w+)", sequence.read_text(), re.MULTILINE)
    exam = twix.EXAM | {"tSequenceVariant": signature}
    return twix.write_twix(path, twix.Measurement(protocol, lines, "pulseq", exam))
