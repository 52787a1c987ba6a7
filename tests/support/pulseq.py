"""Sequences written with pypulseq, and scans of point sources by pypulseq's own k and times."""

import warnings
from contextlib import contextmanager

import numpy as np
import pypulseq as pp

from readers.siemens.protocol import slice_axes
from tests.support.twix import EXAM, PLAIN, SLICE, Line, Measurement, write_twix

SYSTEM = pp.Opts(max_grad=60, grad_unit="mT/m", max_slew=250, slew_unit="T/m/s")
FOV_M = np.array([0.24, 0.18, 0.04])  # as the synthetic protocol has it
MHZ = 123.25
CENTRE_MM, AXES = np.array([12.0, -31, 7]), slice_axes(np.array([0.36, -0.48, 0.8]), 0.3)
GRADIENT_AXES = AXES * [[-1], [1], [1]]
INTERPRETER = {
    "tSequenceFileName": '"%CustomerSeq%\\pulseq"',
    "sTXSPEC.asNucleusInfo[0].tNucleus": '"1H"',
    "sTXSPEC.asNucleusInfo[0].lFrequency": round(MHZ * 1e6),
    "sRXSPEC.alDwellTime[0]": 10000,
    "sKSpace.lBaseResolution": 64,
    "sSpecPara.lVectorSize": None,
}


def new(fov=FOV_M):
    sequence = pp.Sequence(SYSTEM)
    if fov is not None:
        sequence.set_definition("FOV", list(fov))
    return sequence


def hard(flip_deg, use="excitation", phase_deg=0, duration=2e-4, **more):
    flip, phase = np.radians([flip_deg, phase_deg])
    return pp.make_block_pulse(flip, duration=duration, phase_offset=phase, use=use, system=SYSTEM, **more)


def selective(flip_deg, axis, thickness_m, use="excitation", **more):
    """The pulse and its gradient, and the gradient that rephases it."""
    pulse, gradient, back = pp.make_sinc_pulse(
        np.radians(flip_deg), duration=2e-3, dwell=1e-5, slice_thickness=thickness_m, time_bw_product=4,
        apodization=0.5, return_gz=True, use=use, system=SYSTEM, **more,
    )  # fmt: skip
    gradient.channel = back.channel = axis
    return pulse, gradient, back


def lobe(axis, area, duration=1e-3, **more):
    return pp.make_trapezoid(axis, area=area, duration=duration, system=SYSTEM, **more)


def steps(kx=0, ky=0, kz=0):
    """One block's phase encodes, in cycles per FOV along Pulseq's axes."""
    lobes = [lobe(axis, k / size) for axis, k, size in zip("xyz", (kx, ky, kz), FOV_M, strict=True) if k]
    return *lobes, pp.make_delay(1e-3)


def adc(samples=64, dwell=5e-4, phase_deg=0, **more):
    return pp.make_adc(samples, dwell=dwell, phase_offset=np.radians(phase_deg), system=SYSTEM, **more)


def wait(seconds):
    return pp.make_delay(seconds)


def label(name, value):
    return pp.make_label(name, "SET", value)


def add(sequence, *blocks):
    for block in blocks:
        sequence.add_block(*(block if isinstance(block, tuple) else (block,)))
    return sequence


def csi(shape=(4, 3), phases=((0, 0),)):
    """FID-CSI without labels. `phases` are those of the pulse and the receiver in each repeat."""
    sequence = new()
    for kx, ky in np.argwhere(np.ones(shape)) - np.array(shape) // 2:
        for pulse, receiver in phases:
            add(sequence, hard(40, phase_deg=pulse), steps(kx, ky), adc(phase_deg=receiver), wait(0.4668))
    return sequence


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def saved(sequence, path, old=False):
    """Writes format 1.5, or 1.4 if `old`. Returns the signature."""
    with quietly():
        return sequence.write(str(path), check_timing=False, v141_compat=old)


def loaded(path):
    with quietly():
        (sequence := pp.Sequence()).read(str(path))
    return sequence


def signals(sequence, sources):
    """Each ADC's samples from `sources`: rows of x, y, z in mm along the gradients, ppm and amplitude.

    A higher field is a positive frequency. t counts from the excitation, or from the echo if there is one.
    """
    with quietly():
        k, _, excitations, refocusings, times = sequence.calculate_kspace()
    tops = np.array([-np.inf, *excitations])[np.searchsorted(excitations, times)]
    starts = tops.copy()
    for pulse in refocusings:
        tops = np.where((starts < pulse) & (pulse < times), 2 * pulse - tops, tops)
    t = np.where(np.isfinite(tops), times - tops, 0)
    whole = sum(
        size * np.exp(2j * np.pi * (np.array(mm) @ k / 1e3 + (ppm - 4.65) * MHZ * t) - np.abs(t) / 0.08)
        for *mm, ppm, size in sources
    )
    counts, turns, phase = [], [], 0
    for block in map(sequence.get_block, sequence.block_events):
        phase = block.rf.phase_offset if block.rf and block.rf.use == "excitation" else phase
        if block.adc:
            counts.append(int(block.adc.num_samples))
            turns.append(np.exp(1j * (phase - block.adc.phase_offset)))
    parts = np.split(whole * np.isfinite(tops), np.cumsum(counts)[:-1])
    return [turn * part[None] for turn, part in zip(turns, parts, strict=True)]


def write_scan(path, signature, readouts, segments=1, keys=None, before=(), noise_sd=1e-4):
    """TWIX as the interpreter writes it: a false dwell, and Lin counting the readouts."""
    rng = np.random.default_rng(1)
    noisy = [data + noise_sd * rng.normal(size=(*data.shape, 2)) @ [1, 1j] for data in readouts]
    parts = [part for data in noisy for part in np.split(data, segments, axis=1)]
    lines = [Line(part, {"Lin": number}) for number, part in enumerate(parts)]
    exam = EXAM | {"tSequenceVariant": signature, "lFrequency": round(MHZ * 1e6)}
    return write_twix(path, *before, Measurement(PLAIN | INTERPRETER | (keys or {}), lines, exam=exam))


def scanned(sequence, folder, sources, name="scan", old=False, **more):
    """The paths of the scan and of its sequence."""
    signature = saved(sequence, folder / f"{name}.seq", old)
    return write_scan(
        folder / f"{name}.dat", signature, signals(sequence, sources), **more
    ), folder / f"{name}.seq"


def fov_keys(x, y, z):
    return {f"{SLICE}.dReadoutFOV": x, f"{SLICE}.dPhaseFOV": y, f"{SLICE}.dThickness": z}


def found(spectra, ppm):
    """The brightest voxel at this shift: its place in mm along the gradients, and its size at t = 0."""
    line = np.exp(2j * np.pi * (ppm - 4.65) * MHZ * spectra.times - np.abs(spectra.times) / 0.08)
    sizes = spectra.data[0] @ line.conj() / np.vdot(line, line)
    voxel = np.unravel_index(np.abs(sizes).argmax(), sizes.shape)
    return GRADIENT_AXES @ (spectra.grid.affine[:3] @ [*voxel, 1] - CENTRE_MM), sizes[voxel]
