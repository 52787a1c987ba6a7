"""Fills in what the user left open."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrsinode.sequencing.encodes import Encoding, blipped_lines, require_few, shot_starts, water_encodes
from mrsinode.sequencing.request import RANGES, Request, flag
from protocols.pulseq.design import Design
from protocols.pulseq.limits import Limits, Scanner
from protocols.pulseq.schedule import OTHER_T1_S, T1_S, Schedule
from recon_core.errors import InputError
from recon_core.model.header import normalise_nucleus

FOV_MM = {"fid": 240.0, "press": 160.0, "slaser": 160.0}
THICKNESS_MM = 20.0  # along an axis that is selected and not encoded
VOI_FRACTION = {"fid": 0.75, "press": 0.5, "slaser": 0.5}  # of the FOV, along an axis that is encoded
WIDTH_PPM, OTHER_WIDTH_PPM = {"1H": 16, "2H": 60, "31P": 80}, 150
SUPPRESSION_PPM, LEAST_SUPPRESSION_HZ = 0.6, 20
NOISE_SAMPLES = 8192


def schedule(request: Request, encoding: Encoding) -> Schedule:
    design = _design(request, encoding)
    if (asked_ms := design.tr_ms) is not None and "flip_deg" not in request and request.kind == "fid":
        # A TR that is too short is to be refused with one that works, and that has its own, longer pulse.
        while (least_ms := _least_tr_ms(design)) > asked_ms + 1e-6:
            if (flip_deg := _ernst_deg(least_ms, design.limits.nucleus)) <= design.flip_deg:
                break
            design = replace(design, flip_deg=flip_deg)
    return Schedule(design)


def _least_tr_ms(design: Design) -> float:
    """Of an FID. A TE or trigger delay that is too short counts as the least, and is refused later."""
    tight = Schedule(
        replace(design, te_ms=None, tr_ms=None, usual_tr_ms=0, water_tr_ms=None, trigger_delay_ms=None)
    )
    waits = ((design.te_ms, tight.kernel.te_us), (design.trigger_delay_ms, tight.trigger_delay_us or 0))
    return tight.least_tr_us / 1e3 + sum(max(ms - least_us / 1e3, 0) for ms, least_us in waits if ms)


def _ernst_deg(tr_ms: float, nucleus: str) -> int:
    return max(round(math.degrees(math.acos(math.exp(-tr_ms / 1e3 / T1_S.get(nucleus, OTHER_T1_S))))), 1)


def _design(request: Request, encoding: Encoding) -> Design:
    limits = Limits(_scanner(request), _nucleus(request, encoding))
    fov_mm, voi_mm, selective = _boxes(request, encoding, limits.nucleus)
    blipped = blipped_lines(request, encoding)
    signal, suppression_hz = shot_starts(encoding, blipped), _suppression_hz(request, limits)
    water = water_encodes(request, encoding) if _has_water(request, limits, suppression_hz) else None
    require_few(signal.readouts + (water.readouts if water else 0))
    samples = _samples(request, limits.scanner, 1024 if blipped is None else 512)
    usual_tr_ms = 1000 if request.kind == "fid" else 1500 if encoding.encoded.any() else 2000
    ernst_deg = _ernst_deg(request.number("tr_ms", usual_tr_ms), limits.nucleus)
    return Design(
        kind=request.kind,
        limits=limits,
        matrix=encoding.matrix,
        fov_mm=fov_mm,
        voi_mm=voi_mm,
        selective=selective,
        flip_deg=request.number("flip_deg", ernst_deg if request.kind == "fid" else 90),
        samples=samples,
        dwell_ns=_dwell_ns(request, limits),
        signal=signal,
        water=water,
        blipped_lines=blipped,
        references=0 if blipped is None else request.count("references", 4),
        suppression_hz=suppression_hz,
        dummies=request.count("dummies", 0) if "dummies" in request else None,
        noise=request.count("noise_readouts", min(-(-NOISE_SAMPLES // samples), 32)),
        te_ms=request.optional("te_ms"),
        tr_ms=request.optional("tr_ms"),
        usual_tr_ms=usual_tr_ms,
        water_tr_ms=request.optional("water_tr_ms"),
        triggered=bool(request.options.get("trigger")) or "trigger_delay_ms" in request,
        trigger_delay_ms=request.optional("trigger_delay_ms"),
    )


def _scanner(request: Request) -> Scanner:
    if "scanner" not in request and "pulseq_format" not in request:
        return Scanner()
    from readers.scanner import file_format, read_scanner

    scanner = read_scanner(Path(request.options["scanner"])) if "scanner" in request else Scanner()
    version = request.options.get("pulseq_format", scanner.pulseq_format)
    return replace(scanner, pulseq_format=file_format(version, "--pulseq-format"))


def _nucleus(request: Request, encoding: Encoding) -> str:
    planned = encoding.table.nucleus if encoding.table else None
    asked = normalise_nucleus(str(request.options["nucleus"])) if "nucleus" in request else None
    if asked and planned and asked != planned:
        raise InputError(f"The table was planned for {planned}, not {asked}. Leave out --nucleus.")
    if encoding.table and not (asked or planned):
        request.warnings.append("The table names no nucleus, so 1H is assumed. Give another with --nucleus.")
    return asked or planned or "1H"


def _lengths(request: Request, name: str, encoded: np.ndarray) -> np.ndarray:
    """Along read, phase and slice, with NaN where none is given. One length is for every encoded axis."""
    given = request.lengths(name)
    if len(given) == 1:
        return np.where(encoded | (not encoded.any()), given[0], np.nan)
    return np.array([*given, np.nan, np.nan, np.nan][:3])


def _planned_fov(request: Request, encoding: Encoding) -> np.ndarray:
    fov = _lengths(request, "fov_mm", encoding.encoded)
    if not encoding.grid:
        if encoding.table and np.isnan(fov[encoding.encoded]).any():
            request.warnings.append(
                f"The table states no field of view, so {FOV_MM[request.kind]:g} mm is assumed. See --fov-mm."
            )
        return fov
    planned, (low, high) = encoding.grid.fov_mm, RANGES["fov_mm"]
    text = "x".join(f"{n:.5g}" for n in planned)
    if (np.abs(fov - planned) > 0.05).any():
        raise InputError(f"The table was planned for a field of view of {text} mm. Leave out --fov-mm.")
    if planned.min() < low or planned.max() > high:
        raise InputError(f"The table's field of view, {text} mm, is outside {low} to {high} mm. Plan again.")
    return planned


def _boxes(request: Request, encoding: Encoding, nucleus: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """The FOV, the VOI, and whether the excitation selects a slab."""
    encoded, fov = encoding.encoded, _planned_fov(request, encoding)
    if request.kind == "fid":
        request.refuse(["voi_mm"], "is for press and slaser; fid takes --slab-mm")
        slab = request.number("slab_mm", np.nan)
        if 0 < slab < RANGES["voi_mm"][0]:
            raise InputError(f"--slab-mm must be 0, for a hard pulse, or at least {RANGES['voi_mm'][0]}.")
        usually = nucleus == "1H" if encoded[2] else encoded.any() or not np.isnan(fov[2])
        selected = np.array([False, False, usually if np.isnan(slab) else slab > 0])
        voi = np.array([np.nan, np.nan, slab or np.nan])
    else:
        request.refuse(["slab_mm"], f"is for fid; {request.kind} takes --voi-mm")
        selected, voi = np.ones(3, bool), _lengths(request, "voi_mm", encoded)
    usual = np.where(selected & ~encoded, np.nan_to_num(voi, nan=THICKNESS_MM), FOV_MM[request.kind])
    fov = np.where(np.isnan(fov), usual, fov)
    fraction = 1.0 if encoding.table else VOI_FRACTION[request.kind]  # a plan counts on all of its FOV
    voi = np.where(np.isnan(voi), np.where(selected & encoded, fraction, 1) * fov, voi)
    if (voi > fov + 0.05)[encoded].any():
        name = flag("slab_mm" if request.kind == "fid" else "voi_mm")
        raise InputError(
            f"{name} passes the field of view, {'x'.join(f'{n:.5g}' for n in fov)} mm, so signal would fold "
            "over. Lower it, or raise --fov-mm."
        )
    return fov, voi, bool(selected[2])


def _suppression_hz(request: Request, limits: Limits) -> float:
    usual = max(round(SUPPRESSION_PPM * limits.hz_per_ppm), LEAST_SUPPRESSION_HZ)
    width = request.number("suppression_hz", usual if limits.nucleus == "1H" else 0)
    if width and limits.nucleus != "1H":
        request.refuse(["suppression_hz"], f"is for 1H, not {limits.nucleus}")
    if 0 < width < LEAST_SUPPRESSION_HZ:
        raise InputError(f"--suppression-hz must be 0, for none, or at least {LEAST_SUPPRESSION_HZ}.")
    return width


def _has_water(request: Request, limits: Limits, suppression_hz: float) -> bool:
    wanted = bool(request.options.get("water", suppression_hz))
    if wanted and limits.nucleus != "1H":
        request.refuse(["water"], f"is for 1H, not {limits.nucleus}")
    if not wanted:
        request.refuse(["water_central", "water_tr_ms"], "is for a water reference, and there is none")
    return wanted


def _samples(request: Request, scanner: Scanner, usual: int) -> int:
    step = scanner.adc_samples_divisor
    most = scanner.max_adc_samples // step * step
    samples = request.count("samples", min(usual // step * step, most))
    if samples % step or samples > most:
        raise InputError(
            f"--samples {samples} must be a multiple of {step}, and at most {most}, for this scanner. "
            f"Give {min(-(-samples // step) * step, most)}."
        )
    return samples


def _dwell_ns(request: Request, limits: Limits) -> int:
    raster = limits.scanner.adc_raster_ns
    usual_hz = max(WIDTH_PPM.get(limits.nucleus, OTHER_WIDTH_PPM) * limits.hz_per_ppm, 1000)
    width = request.number("bandwidth_hz", 1000 * round(usual_hz / 1000))
    step = raster if "bandwidth_hz" in request else math.lcm(raster, 2000)
    dwell = max(round(1e9 / width / step), 1) * step
    if "bandwidth_hz" in request and abs(1e9 / dwell / width - 1) > 1e-3:
        request.warnings.append(f"The dwell's raster makes the spectral width {1e9 / dwell:.6g} Hz.")
    return dwell
