"""Fitting spectra that are already reconstructed."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.chain.config import Config
from gadgets.chain.registry import OPTIONAL
from gadgets.chain.run import Inputs, Progress, Run, no_progress
from gadgets.quantify.fit import FAILURE, PREFIX
from gadgets.quantify.settings import prior_file
from mrsinode.inputs import File, read_config, read_inputs
from mrsinode.offline.reconstruction import recon
from mrsinode.results.result import LABELS, Result
from mrsinode.results.staging import SUMMARY
from mrsinode.results.summary import describe_input
from readers.nifti_mrs import read_own_spectra
from readers.scans import blaming, open_scan
from readers.source import ReadOptions, mark_partial
from readers.text import read_text
from readers.text_fid import SUFFIXES, read_text_fid
from readers.volumes import read_mask
from recon_core.errors import InputError
from recon_core.model.geometry import Grid
from recon_core.model.header import Header
from recon_core.model.spectra import Spectra

EARLIER = "From the reconstruction: "
Files = list[tuple[str, Path]]


def fit(
    spectra: File,
    preset: File | None = None,
    *,
    water: File | None = None,
    anatomy: File | None = None,
    ecc: bool | None = None,
    conjugate: bool = False,
    config: File | None = None,
    settings: Mapping[str, Any] | None = None,
    frequency_mhz: float | None = None,
    nucleus: str | None = None,
    dwell_us: float | None = None,
    progress: Progress = no_progress,
) -> Result:
    """Fit an image-space file, a result folder or a text FID. The arguments are those of `mrsinode fit`."""
    path, options = Path(spectra), ReadOptions(None, frequency_mhz, nucleus, dwell_us)
    for flag, value in (("--frequency-mhz", frequency_mhz), ("--dwell-us", dwell_us)):
        if value is not None and not 0 < value < 1e6:
            raise InputError(f"{flag} must be a positive number, not {value}.")
    chosen = read_config(config).setting(settings or {})
    preset = str(preset or chosen.sections.get("fit", {}).get("preset") or "auto")
    is_text = path.suffix.lower() in SUFFIXES
    if conjugate and not is_text:
        raise InputError("--conjugate is for text FIDs: other formats state their sense of frequency.")
    if in_folder := (path / "spectra.nii").is_file():
        path /= "spectra.nii"
    with blaming(path):
        found = read_text_fid(path, options, conjugate) if is_text else read_own_spectra(path, options)
    if found:
        header, signals = found
        files = [("scan", path)]
        if not is_text and (in_folder or (path.name == "spectra.nii" and (path.parent / SUMMARY).is_file())):
            header, signals = _with_folder(header, signals, path.parent, files, options)
        if water is not None:
            header, signals = _with_water(header, signals, Path(water), files, options)
        given = {
            "anatomy": anatomy,
            "config": config,
            "prior": None if preset == "auto" else prior_file(preset),
        }
        files += [(role, Path(file)) for role, file in given.items() if file is not None]
        inputs = read_inputs(anatomy=anatomy)
        result = _fitted(header, signals, inputs, chosen.setting({"fit.preset": preset}), files, progress)
    else:
        with open_scan(path, options) as source:
            if not source.header.number("ImageSpace"):
                raise InputError(f"{path}: These are raw data. Use `mrsinode recon --fit`.")
        result = recon(
            path, method="csi", fit=preset, water=water, anatomy=anatomy, ecc=ecc, config=config,
            settings=settings, frequency_mhz=frequency_mhz, nucleus=nucleus, dwell_us=dwell_us,
            progress=progress,
        )  # fmt: skip
    if failure := next((text for text in result.warnings if text.startswith(PREFIX + FAILURE)), None):
        raise InputError(f"{path}: {failure.removeprefix(PREFIX)}")
    return result


def _fitted(
    header: Header, spectra: Spectra, inputs: Inputs, config: Config, files: Files, progress: Progress
) -> Result:
    run = Run(
        header, inputs, progress, warnings=[*header.notes, *(inputs.anatomy.notes if inputs.anatomy else ())]
    )
    stages, idle = replace(config, gadgets=tuple(n for n in OPTIONAL if n in config.sections)).stages(False)
    for name in idle:
        run.warn(f"The settings for {name} have no effect: these spectra are already reconstructed.")
    run.settings = {gadget.name: settings.model_dump(mode="json") for gadget, settings in stages}
    with blaming(files[0][1]):
        header.require_spectroscopy()
        for gadget, settings in stages:
            spectra = gadget(settings, run).on_spectra(spectra)
    run.spectra = spectra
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
    header: Header, spectra: Spectra, folder: Path, files: Files, options: ReadOptions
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
            if not text.startswith(PREFIX) and text not in header.notes
        ]
        header, spectra = (
            replace(header, notes=(*header.notes, *said)),
            replace(spectra, method=str(summary["method"])),
        )
        if summary["status"] == "partial":
            header = mark_partial(header, "These spectra come from a scan that was cut short.")
        if (noise_sd := summary["quality"].get("noise_sd")) is not None:
            spectra = replace(spectra, noise_sd=np.full(spectra.data.shape[1:-1], noise_sd, float))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{folder / SUMMARY} is damaged. Remove it, or reconstruct the scan again."
        ) from None
    return header, spectra
