"""Feeding a scan and the files that go with it to a chain."""

from contextlib import nullcontext
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

from gadgets.chain.ahead import reading_ahead
from gadgets.chain.flow import Chain
from gadgets.chain.run import Progress, Run, no_progress
from gadgets.chain.side_files import readouts_for
from mrsinode.inputs import Files, Given
from mrsinode.offline.identity import Anonymizer, Unhidden, check_masks, with_series
from mrsinode.results.checksums import Checksums
from readers.scans import blaming, open_scan
from readers.source import Source
from recon_core.model.spectra import Spectra

if TYPE_CHECKING:
    from mrsinode.results.result import Result


def reconstruct(
    path: Path, options: dict[str, Any], checksums: Checksums, progress: Progress | None
) -> "Result":
    """The work of `recon`."""
    started, given = perf_counter(), Given(options)
    hider = Anonymizer() if options.get("anonymize") else Unhidden()
    hider.add_files([("scan", path), *given.files, *given.sides, *given.named("seq")])
    with hider.errors():
        config = given.config()
        files = hider.add_files(given.files + given.priors(config))
        with open_scan(path, given.reading) as source, blaming(path):
            scans = hider.add_files(_files("scan", source))
            checksums.start(*(file for _, file in scans))
            chain = Chain(config, _start(source, given, hider, progress or no_progress))
            files += hider.add_files(given.voxel_files() + _push_side_scans(chain, given))
            checksums.start(*(file for _, file in files))
            # Importing takes one core. Now the checksums have the other; afterwards it would be idle.
            from mrsinode.results.result import Result, load_writers

            spectra = _push_scan(chain, source)
            if checksums.busy:
                load_writers()
            records = hider.records(chain.run, [checksums.describe(*file) for file in scans + files])
    chain.run.timings_s["total"] = perf_counter() - started
    return Result(chain.run, spectra, records, (file for _, file in scans + files))


def _start(source: Source, given: Given, hider: Unhidden, progress: Progress) -> Run:
    header, inputs = source.header, given.inputs()
    if inputs.anatomy and inputs.anatomy.exam:
        header = with_series(header, inputs.anatomy.exam)
    doubts = [note for note in check_masks(source.header.exam, inputs) if note not in header.notes]
    header, inputs = hider.header(header), hider.inputs(inputs, given.paths("mask"))
    return Run(header, inputs, progress, warnings=doubts)


def _push_side_scans(chain: Chain, given: Given) -> Files:
    files = []
    for role, path in given.sides:
        with open_scan(path, given.side_reading) as source, blaming(path):
            chain.push_file(role, source.header, readouts_for(role, source.readouts))
            files += _files(role, source)
    return files


def _files(role: str, source: Source) -> Files:
    return [(role, part) for part in source.files] + ([("seq", source.sequence)] if source.sequence else [])


def _push_scan(chain: Chain, source: Source) -> Spectra:
    with reading_ahead(chain) if source.concurrent else nullcontext():
        for done, readout in enumerate(source.readouts(), start=1):
            chain.push(readout)
            chain.run.progress("Reading", done, source.count)
        return chain.finish()
