"""Masks that the node makes itself, and outlines laid over them."""

import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mrsinode.inline.examination.volumes import Known
from readers.tissues import from_labels
from recon_core.compartments.overlay import BODY, overlay
from recon_core.errors import InputError
from recon_core.model.volume import Volume

KEPT = 4
WHOLE = 0.5  # a mask that labels more than this share of a brain's volume is no mere outline


def segmented(role: str, anatomy: Volume) -> Volume:
    """The mask or the tissues, named after the anatomy. A result says by itself that they are automatic."""
    from recon_core.segmentation.head import NOTE, segment_head

    head = segment_head(anatomy, tissues=role == "tissues")
    name = f"The automatic {role}" + f" of “{anatomy.name}”" * bool(anatomy.exam)
    head = replace(
        head, name=name, notes=tuple(note for note in head.notes if note != NOTE), exam=anatomy.exam
    )
    return from_labels(head) if role == "tissues" else head


def laid_over(base: Volume, outline: Volume) -> Volume:
    """Or `outline` alone, if it is a whole mask: that would leave only slivers of the automatic labels."""
    if base.automatic:
        bodies = [label for label, name in outline.label_names.items() if BODY.fullmatch(name)]
        drawn = ~np.isin(outline.data, [0, *bodies])
        if _size_mm3(outline, drawn) > WHOLE * _size_mm3(base, base.data == base.automatic[0]):
            return outline
    return overlay(base, outline)


class Segmenter:
    """For what no gallery has: the server's own files, and the anatomy of a scan without UIDs.

    It works in its caller's thread, and remembers the latest few outcomes, refusals too.
    """

    def __init__(self) -> None:
        self._made: dict[object, Known | str] = {}
        self._lock = threading.Lock()

    def segmented(self, role: str, anatomy: Known) -> Known:
        key = role, anatomy.digest, anatomy.volume.name, anatomy.volume.exam
        return self._once(key, lambda: segmented(role, anatomy.volume))

    def laid_over(self, base: Known, outline: Known) -> Known:
        key = [
            (own.digest, own.volume.name, own.volume.label_names, own.volume.exam) for own in (base, outline)
        ]
        return self._once(key, lambda: laid_over(base.volume, outline.volume))

    def _once(self, key: object, make: Callable[[], Volume]) -> Known:
        with self._lock:
            made = self._made.get(key := ascii(key))
        if made is None:
            try:
                made = Known.of(make())
            except InputError as error:
                made = str(error)
            with self._lock:
                self._made = dict([*self._made.items(), (key, made)][-KEPT:])
        if isinstance(made, str):
            raise InputError(made)
        return made


def _size_mm3(mask: Volume, chosen: np.ndarray) -> float:
    return np.count_nonzero(chosen) * abs(float(np.linalg.det(mask.affine[:3, :3])))
