"""Reconstructing a file."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import perf_counter
from typing import Any

from gadgets.chain import Chain
from gadgets.run import Progress, Run, no_progress
from gadgets.side_files import readouts_for
from mrsinode.inputs import File, as_paths, read_config, read_inputs
from mrsinode.result import Result
from mrsinode.summary import describe_input
from readers.scans import blaming, open_scan
from readers.source import ReadOptions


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
    anatomy: File | None = None,
    profile: File | None = None,
    encodes: File | None = None,
    ecc: bool = True,
    config: File | None = None,
    settings: Mapping[str, Any] | None = None,
    measurement: int | None = None,
    frequency_mhz: float | None = None,
    nucleus: str | None = None,
    dwell_us: float | None = None,
    progress: Progress = no_progress,
) -> Result:
    """Reconstruct a scan. The arguments are those of `mrsinode recon`, with `settings` for `--set`.

    `progress` is called with (what, done, total). Bad input raises `InputError`.
    """
    started = perf_counter()
    from_water = str(sens).lower() == "water" and not Path(str(sens)).is_file()
    sens = None if from_water else sens
    flags = {
        "sens.from_water": from_water or None,
        "select.central": central,
        "ecc.enabled": None if ecc else False,
    }
    chosen = read_config(config).choosing(method).setting(settings or {})
    chosen = chosen.setting({key: value for key, value in flags.items() if value is not None})
    chosen.stages(has_mask=mask is not None)
    companions = {
        "mask": mask,
        "sens": sens,
        "b0": b0,
        "anatomy": anatomy,
        "profile": profile,
        "encodes": encodes,
        "config": config,
    }
    files = [(role, path) for role, given in companions.items() for path in as_paths(given)]
    options = ReadOptions(measurement, frequency_mhz, nucleus, dwell_us)
    with open_scan(Path(scan), options) as source, blaming(Path(scan)), ThreadPoolExecutor(1) as hasher:
        run = Run(source.header, read_inputs(mask, sens, b0, anatomy, profile, encodes), progress)
        chain = Chain(chosen, run)
        for role, file in (("noise", noise), ("water", water), ("reference", reference)):
            if file is not None:
                files += [(role, path) for path in _push_file(chain, role, Path(file), options)]
        files = [("scan", path) for path in source.files] + files
        described = [hasher.submit(describe_input, role, path) for role, path in files]
        for done, readout in enumerate(source.readouts(), start=1):
            chain.push(readout)
            progress("Reading", done, source.count)
        spectra = chain.finish()
        run.timings_s["total"] = perf_counter() - started
        return Result(run, spectra, [future.result() for future in described], (path for _, path in files))


def _push_file(chain: Chain, role: str, path: Path, main: ReadOptions) -> list[Path]:
    options = ReadOptions(None, main.frequency_mhz, main.nucleus, main.dwell_us)
    with open_scan(path, options) as source, blaming(path):
        chain.push_file(role, source.header, readouts_for(role, source.readouts))
        return source.files
