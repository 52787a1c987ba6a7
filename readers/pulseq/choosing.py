"""Which of the sequences that a user gave is a scan's, if any."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from readers.pulseq.marks import NEEDS, awaits_sequence
from readers.pulseq.scan import played
from readers.pulseq.signature import Signed, find, read_signed
from readers.siemens.converted import is_foreign
from readers.source import ReadOptions, Source
from recon_core.errors import InputError

UNSEARCHED = (
    "The scan records no Pulseq signature, so --seq was not used. If it is a Pulseq scan, give the file."
)


def with_sequence(source: Source, options: ReadOptions) -> Source:
    header, places = source.header, options.sequences
    for place in places:
        place.stat()
    files = [place for place in places if not place.is_dir()]
    if header.sequence_signature and awaits_sequence(header):
        return played(source, signed_as(places, header.sequence_signature), options)
    if header.sequence_signature:  # converted with its sequence, which it no longer needs
        if files and not options.shared:
            signed_as(places, header.sequence_signature)
        return source
    if awaits_sequence(header) and not files:
        raise InputError(f"{NEEDS}. It records no signature to search a folder by, so give --seq its file.")
    if not (awaits_sequence(header) or (source.as_stored and files)):
        if files and not options.shared:
            raise InputError("This scan was not made by a Pulseq sequence. Leave out --seq.")
        return (
            replace(source, header=header.noting(UNSEARCHED))
            if source.as_stored and is_foreign(source.as_stored[0])
            else source
        )
    return _by_readouts(source, files, options)


def signed_as(places: Sequence[Path], signature: str) -> Signed:
    if signed := find(places, signature):
        return signed
    if len(places) == 1 and not places[0].is_dir():
        raise InputError(
            f"{places[0]} is another sequence: its signature is {read_signed(places[0]).signature} and the "
            f"scan's {signature}. Give the one that was played, or a folder that holds it."
        )
    raise InputError(
        f"No sequence in {', '.join(map(str, places))} has this Pulseq scan's signature, {signature}. "
        "Add its .seq file."
    )


def _by_readouts(source: Source, files: list[Path], options: ReadOptions) -> Source:
    """Without a signature, one file is taken at the user's word. Of several, just one must fit whole."""
    stored = (
        replace(source, header=source.as_stored[0], readouts=source.as_stored[1])
        if source.as_stored
        else source
    )
    if len(files) == 1 and not options.aside:
        return played(stored, read_signed(files[0]), options)
    fitting = {}
    for signed in map(read_signed, files):
        with suppress(InputError):
            if not (own := played(stored, signed, options)).header.partial:
                fitting[signed.signature] = own
    if len(fitting) == 1:
        return next(iter(fitting.values()))
    if options.aside and not (fitting or awaits_sequence(source.header)):
        return source
    raise InputError(
        f"The scan records no signature, and its readouts fit {len(fitting) or 'none'} of the sequences. "
        "Convert it with its own --seq first."
    )
