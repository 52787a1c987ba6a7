"""Fitting spectra that are already reconstructed."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.chain.config import Config
from gadgets.chain.inputs import SHARED
from gadgets.chain.registry import OPTIONAL
from gadgets.chain.run import Progress, Run, no_progress
from gadgets.quantify.fit import FAILURE, PREFIX
from gadgets.quantify.settings import LCM
from mrsinode.inputs import Files, Given
from mrsinode.offline.identity import check_masks
from mrsinode.offline.reconstruction import recon
from mrsinode.options import FITTING, File, takes
from mrsinode.results.checksums import describe_input
from mrsinode.results.result import LABELS, Result
from mrsinode.results.staging import SUMMARY
from readers.masks import read_mask
from readers.nifti_mrs.reader import read_own_spectra
from readers.scans import blaming, open_scan
from readers.source import ReadOptions, mark_partial
from readers.text import read_text
from readers.text_fid import SUFFIXES, read_text_fid
from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.header import Header
from recon_core.model.plausible import doubts
from recon_core.model.spectra import Spectra

EARLIER = "From the reconstruction: "
NO_TISSUES = "The earlier fit allowed for grey, white and CSF, and this one does not. Give --tissues again."
NO_NOISE_MAP = (
    f"{PREFIX}A saved result keeps one typical noise SD and not the map, so bounds and weak levels differ "
    "from those of `recon --fit`."
)
NO_FOLDER = (
    f"{PREFIX}These compartments are without their result folder, which has their water and the course of "
    "their noise, so levels and bounds may differ from those of `recon --fit`."
)
TIME_DEPENDENT = {"Eddy current correction", "Frequency correction by a field map"}


@takes(FITTING)
def fit(
    spectra: File,
    preset: File | None = None,
    *,
    conjugate: bool = False,
    progress: Progress = no_progress,
    **options: Any,
) -> Result:
    """Fit spectra that are already reconstructed, as `mrsinode fit` does. `Result.table` has the levels.

    Parameters
    ----------
    spectra
        An image-space file, a result folder or a text FID.
    preset
        Such as `brain-lcm` or `cardiac-31p`, or a file of prior knowledge. ¹H has a default.
    conjugate
        For a text FID in which a higher shift is a negative frequency.
    progress
        Called with (what, done, total) as the work goes on.
    """
    path, given = Path(spectra), Given(options)
    reading, config = given.reading, given.config()
    usual = LCM if given.named(*SHARED) else "auto"
    preset = str(preset or config.sections.get("fit", {}).get("preset") or usual)
    is_text = path.suffix.lower() in SUFFIXES
    if conjugate and not is_text:
        raise InputError("--conjugate is for text FIDs: other formats state their sense of frequency.")
    if in_folder := (path / "spectra.nii").is_file():
        path /= "spectra.nii"
    with blaming(path):
        found = read_text_fid(path, reading, conjugate) if is_text else read_own_spectra(path, reading)
    if found:
        header, signals = found
        files = [("scan", path)]
        if not is_text and (in_folder or (path.name == "spectra.nii" and (path.parent / SUMMARY).is_file())):
            has_tissues = any(given.paths(name) or given.automatic(name) for name in ("tissues", "mask"))
            header, signals = _with_folder(header, signals, path.parent, files, reading, has_tissues)
            if signals.modelled and signals.noise_sd is not None:
                header = header.noting(NO_NOISE_MAP)
        elif preset == LCM and signals.compartments and TIME_DEPENDENT & set(signals.steps):
            header = header.noting(NO_FOLDER)
        for water in given.paths("water"):
            header, signals = _with_water(header, signals, water, files, reading)
        config = config.setting({"fit.preset": preset})
        files += given.files + given.priors(config)
        inputs = given.inputs()
        doubted = check_masks(header.exam, inputs)
        run = Run(header, inputs, progress, warnings=doubted, constants=inputs.constants())
        result = _fitted(run, signals, config, files + given.voxel_files())
    else:
        with open_scan(path, reading) as source:
            if not source.header.image_space:
                raise InputError(f"{path}: These are raw data. Use `mrsinode recon --fit`.")
        result = recon(path, method="csi", fit=preset, progress=progress, **options)
    if failure := next((text for text in result.warnings if text.startswith(PREFIX + FAILURE)), None):
        raise InputError(f"{path}: {failure.removeprefix(PREFIX)}")
    return result


def _fitted(run: Run, spectra: Spectra, config: Config, files: Files) -> Result:
    run.warnings += [*run.header.notes, *doubts(run.header), *run.inputs.notes()]
    names = tuple(name for name in ("transients", *OPTIONAL) if name in config.sections)
    stages, idle = replace(config, gadgets=names).stages(False)
    for name in idle:
        run.warn(f"The settings for {name} have no effect: these spectra are already reconstructed.")
    run.add_to_checksum(spectra.data)
    run.configure({gadget.name: settings for gadget, settings in stages})
    with blaming(files[0][1]):
        run.header.require_spectroscopy()
        spectra.require_finite()
        for gadget, settings in stages:
            spectra = gadget(settings, run).on_spectra(spectra)
        spectra.require_finite()
    run.spectra = spectra
    run.warn_of_unfitted_inputs()
    if run.inputs.mask and "mask" not in run.used:
        run.warn("--mask was not used: a fit takes only one with grey, white and CSF, and without --tissues.")
    return Result(run, spectra, [describe_input(*file) for file in files], [path for _, path in files])


def _with_water(
    header: Header, spectra: Spectra, path: Path, files: Files, options: ReadOptions
) -> tuple[Header, Spectra]:
    with blaming(path):
        found = read_own_spectra(path, options)
        if not found or _layout(found[1]) != _layout(spectra):
            raise InputError(
                "This is not the water reference of that result. Give the water.nii made with it."
            )
    files[:] = [*(file for file in files if file[0] != "water"), ("water", path)]
    return header.with_water(found[0]), replace(spectra, water=found[1])


def _layout(spectra: Spectra) -> tuple[Any, ...]:
    labels = spectra.compartments.labels if spectra.compartments else spectra.grid.shape
    return (
        spectra.nucleus,
        labels,
        spectra.grid.centre_mm.round(1).tolist(),
        spectra.grid.fov_mm.round(1).tolist(),
    )


def _with_folder(
    header: Header, spectra: Spectra, folder: Path, files: Files, options: ReadOptions, has_tissues: bool
) -> tuple[Header, Spectra]:
    """Add what a result keeps beside its spectra: water, label image, noise and warnings."""
    if (folder / "water.nii").is_file():
        header, spectra = _with_water(header, spectra, folder / "water.nii", files, options)
    if spectra.compartments and (folder / LABELS).is_file():
        mask = read_mask([folder / LABELS])
        x, y, z = mask.data.shape
        grid = Grid.from_affine((x, y, z), mask.affine)
        parts = replace(spectra.compartments, image=mask.data, grid=grid)
        water = spectra.water and replace(spectra.water, compartments=parts, grid=grid)
        spectra = replace(spectra, compartments=parts, grid=grid, water=water)
        files.append(("mask", folder / LABELS))
    if not (folder / SUMMARY).is_file():
        return header, spectra
    try:
        summary = json.loads(read_text(folder / SUMMARY))
        said = [
            EARLIER + text.removeprefix(EARLIER)
            for text in summary["warnings"]
            if not text.startswith(PREFIX) and text not in (NO_TISSUES, *header.notes, *doubts(header))
        ]
        said += [NO_TISSUES] * (not has_tissues and "fit_tissues" in summary.get("constants", {}))
        header, spectra = header.noting(*said), replace(spectra, method=str(summary["method"]))
        if summary["status"] == "partial":
            header = mark_partial(header, "These spectra come from a scan that was cut short.")
        if (noise_sd := summary["quality"].get("noise_sd")) is not None:
            spectra = replace(spectra, noise_sd=np.full(spectra.data.shape[1:-1], noise_sd, float))
        if (noise_sd := summary["quality"].get("fit_noise_sd")) is not None:
            spectra = replace(spectra, fit_noise_sd=np.full(spectra.data.shape[1:-1], noise_sd, float))
        if (profile := summary["quality"].get("noise_profile")) is not None:
            profile = np.array(profile, float).reshape(spectra.fids.shape[1], -1)
            if not 0 <= profile.min() <= profile.max() < np.inf:
                raise ValueError
            spectra = replace(spectra, noise_profile=profile)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{folder / SUMMARY} is damaged. Remove it, or reconstruct the scan again."
        ) from None
    return header, spectra
