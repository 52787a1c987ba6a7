"""The samples, geometry and header of a file."""

import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from protocols.nifti.extension import EXAM_KEYS
from protocols.nifti.files import MRS_EXTENSION_CODE, UNLOCALISED_MM
from readers.image_space import image_source, looped, stated_averages
from readers.nifti_mrs.dimensions import Meta, arranged, edit_conditions, first_step, own_dimensions
from readers.source import NO_NUCLEUS, ReadOptions, Source
from readers.volumes import load_nifti, lps_affine
from recon_core.errors import InputError
from recon_core.model.facts import Parameter, stating
from recon_core.model.geometry import LPS_TO_RAS, Grid
from recon_core.model.header import Exam, Header, excited_volume_parameters, normalise_nucleus
from recon_core.model.spectra import Spectra

TIME_BITS = 0b111000  # of xyzt_units
SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}  # by those bits; the higher codes are frequencies
MAX_SHEAR = 0.02  # the cosine between two axes


def open_nifti_mrs(path: Path, options: ReadOptions) -> Source:
    image, values = load_nifti(path)
    meta = _metadata(image, values)
    notes: list[str] = []
    data, lengths, loops = arranged(values, meta, notes)
    grid = _grid(image, meta, notes)
    dwell_s = options.dwell_s or _dwell_s(image, meta, notes)
    header = _stepped(_header(meta, options, notes), meta, values.shape).looping(**loops)
    start_s = _number(meta, "AcquisitionStartTime") or 0.0
    return image_source(
        "NIfTI-MRS", [path], header, grid, data, dwell_s, frames=looped(lengths), start_s=start_s
    )


def read_own_spectra(path: Path, options: ReadOptions) -> tuple[Header, Spectra] | None:
    """A `spectra.nii` or `water.nii` of ours as it was saved, or None for any other file.

    The file does not say where compartments lie, so their image is −1 throughout.
    """
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        return None
    image, values = load_nifti(path)
    meta = _metadata(image, values)
    tags = [meta.get(f"dim_{axis + 1}") for axis in range(4, values.ndim)]
    if not str(meta.get("ConversionMethod")).startswith("mrsinode") or "DIM_COIL" in tags:
        return None
    notes: list[str] = []
    grid = _grid(image, meta, notes)
    dwell_s = options.dwell_s or _dwell_s(image, meta, notes)
    header = _stepped(_header(meta, options, notes), meta, values.shape)
    header = replace(
        header if grid else header.having(geometry_known=False),
        frequency_hz=options.frequency_mhz * 1e6 if options.frequency_mhz else header.frequency_hz,
        matrix=values.shape[:3],
        fov_mm=tuple(grid.fov_mm.tolist()) if grid else header.fov_mm,
    )
    grid = grid or Grid(values.shape[:3], np.array(values.shape[:3]))
    try:
        parts, dimensions = own_dimensions(meta, values.shape, grid)
        steps = tuple(str(step["Method"]) for step in meta.get("ProcessingApplied", ()))
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(
            "The header does not describe the data's dimensions. Reconstruct the scan again."
        ) from None
    data = values.reshape(*values.shape[:4], len(parts.labels) if parts else 1, -1)
    data = data[0, 0, 0].T if parts else np.moveaxis(data[..., 0, :], -1, 0)
    spectra = Spectra(
        np.conjugate(data, dtype=np.complex64, order="C"), dwell_s, header.frequency_hz, header.nucleus,
        header.centre_ppm, grid, "fit", dimensions, parts, steps=steps,
        start_s=_number(meta, "AcquisitionStartTime") or 0.0, modelled=bool(_value(meta, "Modelled")),
        coarse=bool(_value(meta, "CoarserThanScan")), averages=float(header.averages_each or 1),
    )  # fmt: skip
    return header, replace(spectra, first_order_deg=_first_order_deg(meta, spectra))


def _stepped(header: Header, meta: Meta, shape: tuple[int, ...]) -> Header:
    """With the timing of the first frame, and the edit condition if all frames have the same."""
    conditions = edit_conditions(meta, shape)
    only = str(conditions.pop()) if len(conditions) == 1 else None
    return header.at(first_step(meta, shape)).having(edit_condition=only)


def _first_order_deg(meta: Meta, spectra: Spectra) -> float:
    """Files from 0.1.0 have the angle only in the words of their steps."""
    slopes = re.findall(
        r"First-order phasing by (-?[0-9]+\.?[0-9]*(?:e[-+][0-9]+)?) ", " ".join(spectra.steps)
    )
    worded = sum(map(float, slopes)) * spectra.width_ppm if spectra.frequency_hz else 0.0
    return _number(meta, "FirstOrderPhase") or worded


def _metadata(image: Any, values: np.ndarray) -> Meta:
    found = [e for e in image.header.extensions if e.get_code() == MRS_EXTENSION_CODE]
    if not found:
        raise InputError(
            "This NIfTI file has no MRS header extension, so it is not a scan. "
            "Give images with --mask, --anatomy, --b0 or --sens."
        )
    try:
        meta = json.loads(found[0].get_content().rstrip(b"\0"))
    except (ValueError, RecursionError):
        meta = None
    if not isinstance(meta, dict):
        raise InputError("The MRS header extension is not a JSON object. Convert the scan again.")
    if np.any(meta.get("kSpace") or False):
        raise InputError("The data are marked as k-space. Give the raw file, or image-space NIfTI-MRS.")
    if values.ndim < 4 or values.shape[3] < 2 or values.dtype.kind != "c":
        raise InputError(
            f"The data are {values.dtype} with shape {values.shape}, but must be complex with time on the "
            "fourth axis. Convert the scan again."
        )
    return meta


def _value(meta: Meta, key: str) -> Any:
    """A field, out of the wrapping that user-defined ones have and the list that per-nucleus ones have."""
    value = meta.get(key)
    value = value.get("Value") if isinstance(value, dict) else value
    return value[0] if isinstance(value, list) and value else value


def _number(meta: Meta, key: str, scale: float = 1.0) -> float | None:
    if (value := _value(meta, key)) is None:
        return None
    try:
        if math.isfinite(number := float(value) * scale):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"The header's {key} must be a number, not {str(value)[:40]!r}. Correct it.")


def _dwell_s(image: Any, meta: Meta, notes: list[str]) -> float:
    unit = int(image.header["xyzt_units"]) & TIME_BITS
    if unit > max(SECONDS_PER_UNIT):
        raise InputError("The fourth axis is a frequency, but NIfTI-MRS holds FIDs. Save the time domain.")
    dwell_s = float(image.header["pixdim"][4]) * SECONDS_PER_UNIT.get(unit, 1.0)
    if not 0 < dwell_s < math.inf:
        raise InputError("The file states no dwell time. Give it with --dwell-us.")
    if (width := _number(meta, "SpectralWidth")) and abs(width * dwell_s - 1) > 1e-3:
        notes.append(
            f"The dwell time, {dwell_s * 1e6:g} µs, was used, but SpectralWidth says {1e6 / width:g} µs. "
            "Give the right one with --dwell-us."
        )
    return dwell_s


def _squared(shape: tuple[int, ...], affine: np.ndarray) -> tuple[Grid, float]:
    """The nearest grid with perpendicular axes and the same centre and handedness, and the shear it lost."""
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    axes = affine[:3, :3] / spacing
    left, _, right = np.linalg.svd(axes)
    centre = affine[:3] @ [*((np.array(shape) - 1) / 2), 1]
    grid = Grid((shape[0], shape[1], shape[2]), spacing * shape, centre, (left @ right).T)
    return grid, float(np.abs(axes.T @ axes - np.eye(3)).max())


def _grid(image: Any, meta: Meta, notes: list[str]) -> Grid | None:
    if (affine := lps_affine(image)) is None or _value(meta, "PlaceholderGeometry"):
        return None
    grid, shear = _squared(image.shape[:3], affine)
    if grid.spacing_mm.min() >= 0.999 * UNLOCALISED_MM:
        return None
    if shear > MAX_SHEAR:
        raise InputError("The affine is sheared, so it describes no scan grid. Convert the scan again.")
    if shear > 1e-4:
        notes.append(f"The axes were up to {math.degrees(shear):.2g}° from perpendicular, and were squared.")
    thickness_mm = _number(meta, "MultiSliceThickness")
    return replace(grid, thickness_mm=thickness_mm) if thickness_mm and grid.shape[2] > 1 else grid


def _excited_volume(meta: Meta, notes: list[str]) -> dict[str, Parameter]:
    if meta.get("VOI") is None:
        return {}
    try:
        affine = LPS_TO_RAS @ np.array(meta["VOI"], float).reshape(4, 4)
        return excited_volume_parameters(Grid.from_affine((1, 1, 1), affine))
    except (InputError, TypeError, ValueError):
        notes.append("The header's VOI is not the affine of a box, so it was left out.")
        return {}


def _pulses(meta: Meta) -> dict[str, Parameter]:
    """What our own files keep of a Pulseq sequence, for a basis."""
    if not str(meta.get("ConversionMethod")).startswith("mrsinode"):
        return {}
    intervals = meta.get("EchoIntervalsMs")
    lengths = intervals.get("Value") if isinstance(intervals, dict) else None
    return stating(
        localisation=str(_value(meta, "Localisation") or "") or None,
        echo_intervals_ms=" ".join(map(str, lengths)) if isinstance(lengths, list) else None,
        mixing_time_ms=_number(meta, "MixingTime", 1e3),
        editing_pulses=_number(meta, "EditingPulses"),
    )


def _averages(meta: Meta) -> int:
    """The standard has no key for them. Ours holds until another program has processed the file."""
    steps = meta.get("ProcessingApplied", [])
    if not (str(meta.get("ConversionMethod")).startswith("mrsinode") and isinstance(steps, list)):
        return 0
    untouched = all(isinstance(step, dict) and step.get("Program") == "mrsinode" for step in steps)
    return stated_averages(_value(meta, "NumberOfAverages")) if untouched else 0


def _header(meta: Meta, options: ReadOptions, notes: list[str]) -> Header:
    uids = {"FrameOfReferenceUID": "frame_of_reference_uid", "StudyInstanceUID": "study_uid"}
    keys = EXAM_KEYS | {key if key in meta else f"private_{key}": name for key, name in uids.items()}
    exam = Exam(**{name: str(_value(meta, key) or "") for key, name in keys.items()})
    if not (nucleus := options.nucleus or _value(meta, "ResonantNucleus")):
        notes.append(NO_NUCLEUS)
    if _value(meta, "Modelled"):
        notes.append(
            "These spectra lie in a fitted subspace; their visible noise is no guide to their error."
        )
    eddy_step = re.search(r"(?i)eddy.?current", str(meta.get("ProcessingApplied")))
    parameters = _excited_volume(meta, notes) | stating(
        readout_averages=_averages(meta),
        stated_centre_ppm=_number(meta, "SpecFreqChemShift"),
        eddy_corrected=bool(eddy_step or _value(meta, "EddyCorrectedBySource")) or None,
    )
    parameters |= _pulses(meta)
    if offset := _number(meta, "RxOffset"):
        notes.append(f"The header's RxOffset, {offset:g} ppm, was not applied. Check the chemical shifts.")
    return Header(
        _number(meta, "SpectrometerFrequency", 1e6) or 0.0,
        nucleus=normalise_nucleus(str(nucleus or "1H")),
        echo_time_ms=_number(meta, "EchoTime", 1e3),
        repetition_time_ms=_number(meta, "RepetitionTime", 1e3),
        flip_angle_deg=_number(meta, "ExcitationFlipAngle"),
        exam=exam,
        parameters=parameters,
        notes=tuple(notes),
    )
