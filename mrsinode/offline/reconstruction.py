"""Reconstructing a file."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

from gadgets.chain.flow import Chain
from gadgets.chain.run import Progress, Run, no_progress
from gadgets.chain.side_files import readouts_for
from gadgets.quantify.settings import FitSettings, prior_file
from mrsinode.inputs import File, as_paths, read_config, read_inputs
from mrsinode.offline.identity import Anonymizer, with_series
from mrsinode.results.summary import describe_input
from readers.scans import blaming, open_scan
from readers.source import ReadOptions

if TYPE_CHECKING:
    from mrsinode.results.result import Result


def recon(
    scan: File,
    *,
    method: str | None = None,
    mask: File | Sequence[File] | None = None,
    central: str | Sequence[int] | None = None,
    noise: File | None = None,
    water: File | None = None,
    reference: File | None = None,
    sens: File | None = None,
    b0: File | None = None,
    t2star: File | None = None,
    anatomy: File | None = None,
    profile: File | None = None,
    encodes: File | None = None,
    trajectory: File | None = None,
    ecc: bool | None = None,
    fit: File | None = None,
    anonymize: bool = False,
    config: File | None = None,
    settings: Mapping[str, Any] | None = None,
    measurement: int | None = None,
    frequency_mhz: float | None = None,
    nucleus: str | None = None,
    dwell_us: float | None = None,
    progress: Progress = no_progress,
) -> "Result":
    """Reconstruct a scan. The arguments are those of `mrsinode recon`, with `settings` for `--set`.

    `progress` is called with (what, done, total). Bad input raises `InputError`.
    """
    started = perf_counter()
    from_water = str(sens).lower() == "water" and not Path(str(sens)).is_file()
    sens = None if from_water else sens
    flags = {
        "sens.from_water": from_water or None,
        "select.central": central,
        "ecc.enabled": ecc,
        "fit.preset": None if fit is None else str(fit),
    }
    companions = {
        "mask": mask,
        "sens": sens,
        "b0": b0,
        "t2star": t2star,
        "anatomy": anatomy,
        "profile": profile,
        "encodes": encodes,
        "trajectory": trajectory,
        "config": config,
    }
    files = [(role, path) for role, given in companions.items() for path in as_paths(given)]
    given = {"noise": noise, "water": water, "reference": reference}
    sides = [(role, Path(file)) for role, file in given.items() if file is not None]
    options = ReadOptions(measurement, frequency_mhz, nucleus, dwell_us)
    hider = Anonymizer([("scan", Path(scan)), *files, *sides]) if anonymize else None
    with hider.errors() if hider else nullcontext():
        chosen = read_config(config).choosing(method).setting(settings or {})
        chosen = chosen.setting({key: value for key, value in flags.items() if value is not None})
        stages, _ = chosen.stages(has_mask=mask is not None)
        priors = [prior_file(own.preset) for _, own in stages if isinstance(own, FitSettings)]
        files += [("prior", path) for path in priors if path]
        if hider:
            hider.add_files(files)
        with open_scan(Path(scan), options) as source, blaming(Path(scan)), ThreadPoolExecutor(1) as hasher:
            scans = [("scan", path) for path in source.files]
            described = [hasher.submit(describe_input, role, path) for role, path in scans]
            inputs = read_inputs(mask, sens, b0, anatomy, profile, encodes, trajectory, t2star)
            header = with_series(source.header, inputs.anatomy_exam) if inputs.anatomy_exam else source.header
            if hider:
                hider.add_files(scans)
                header, inputs = hider.header(header), hider.inputs(inputs, len(as_paths(mask)) > 1)
            run = Run(header, inputs, progress)
            chain = Chain(chosen, run)
            for role, path in sides:
                files += [(role, part) for part in _push_file(chain, role, path, options)]
            described += [hasher.submit(describe_input, role, path) for role, path in files]
            files = scans + files
            for done, readout in enumerate(source.readouts(), start=1):
                chain.push(readout)
                progress("Reading", done, source.count)
            spectra = chain.finish()
            from mrsinode.results.result import Result  # the writers load while the checksums finish

            records = [future.result() for future in described]
    if hider:
        hider.add_files(files)
        run.warnings[:] = map(hider.text, run.warnings)
        if any(priors):
            run.settings["fit"]["preset"] = "prior"
        records = [record | {"name": record["role"]} for record in records]
    run.timings_s["total"] = perf_counter() - started
    return Result(run, spectra, records, (path for _, path in files))


def _push_file(chain: Chain, role: str, path: Path, main: ReadOptions) -> list[Path]:
    options = ReadOptions(None, main.frequency_mhz, main.nucleus, main.dwell_us)
    with open_scan(path, options) as source, blaming(path):
        chain.push_file(role, source.header, readouts_for(role, source.readouts))
        return source.files
