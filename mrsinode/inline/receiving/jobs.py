"""One piece of the inbox's work. Each may be done twice, or be cut off, without harm."""

from dataclasses import replace
from pathlib import Path

from mrsinode.inline.examination.automatic import segmented
from mrsinode.inline.examination.gallery import Gallery, Series, Verdict
from mrsinode.inline.examination.identity import PADDING
from mrsinode.inline.examination.inbox import OUTLINE, PROPOSALS
from mrsinode.inline.examination.record import find
from mrsinode.inline.receiving.assembly import assemble, series_title
from readers.dicom.files import load, parsing
from readers.masks import read_mask
from recon_core.errors import InputError
from recon_core.model.header import Exam
from recon_core.model.volume import Volume


def do(output: Path, work: str, anatomy: str = "") -> None:
    """File a series; or for an `anatomy`, propose its mask, or its tissues if it has one."""
    home, _, part = work.partition(".")
    if not (examination := find(output, home)):
        return
    gallery = Gallery(examination)
    if part == PROPOSALS:
        _propose(gallery, anatomy)
    else:
        _file_series(gallery, part, gallery.inbox.objects(work))
    gallery.chosen()  # lays an outline over the mask now, so that no scan has to


def _file_series(gallery: Gallery, name: str, paths: list[Path]) -> None:
    before = gallery.series(name)
    if not paths or (before and before.objects > len(paths)):  # a part again, after retention took the whole
        return
    series = Series(time=max(path.stat().st_mtime for path in paths), objects=len(paths))
    if paths[0].name == OUTLINE:
        try:
            series.mask = gallery.keep("mask", _outline(paths[0], gallery.examination.exam))
        except InputError as error:
            cause = str(error).replace(f"{paths[0]}: ", "").replace(f"{OUTLINE}: ", "").replace(OUTLINE, "It")
            series.problems.append(f"A received mask could not be used. {cause}")
    else:
        for found in assemble(paths):
            if isinstance(found, str):
                series.problems.append(found)
            else:
                series.anatomies.append(gallery.keep("anatomy", found))
    if before and (before.anatomies, before.mask) == (series.anatomies, series.mask):
        series.time = before.time  # what is merely sent again displaces nothing
    gallery.file_series(name, series)


def _outline(path: Path, exam: Exam) -> Volume:
    """A structure set is filed by its first structure's frame, which need not be that of its contours."""
    mask = read_mask([path])
    frames = {own.frame_of_reference_uid.strip(PADDING) for own in (mask.exam or exam, exam)}
    if len(frames - {""}) > 1:
        raise InputError("Its contours lie in another frame of reference. Export those of one series alone.")
    with parsing(path):
        name = f"The received mask “{series_title(load(path, pixels=False))}”"
    return replace(mask, name=name, notes=tuple(note.replace(OUTLINE, name) for note in mask.notes))


def _propose(gallery: Gallery, content: str) -> None:
    verdict = gallery.verdict(content) or Verdict()
    role = "tissues" if verdict.mask else "mask"
    try:
        if not (anatomy := gallery.load("anatomy", content)):
            raise InputError("The image can no longer be read. Send it again.")
        setattr(verdict, role, gallery.keep(role, segmented(role, anatomy)))
    except InputError as error:
        verdict.refuse(str(error))
    gallery.file_verdict(content, verdict)
