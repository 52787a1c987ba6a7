"""Which of an examination's scans gives another its noise, water or reference."""

import math
from collections.abc import Sequence

import numpy as np

from gadgets.preparing.checks import same_place
from mrsinode.inline.examination.sketch import Sketch

SIZE_MM = 0.5  # within which two boxes are the same


def lenders(scan: Sketch, others: Sequence[Sketch]) -> dict[str, Sketch]:
    """By role, for what the scan lacks. A lender of noise may be a mere header, which has none to give."""
    if scan.kind in ("header", "images", "noise", "reference"):
        return {}
    peers = [other for other in others if other.name != scan.name and _same_coils(scan, other)]
    noise = _noise(scan, peers) if "noise" not in scan.roles else None
    withheld = bool(noise and noise.kind == "header")  # whitened channels do not go with raw ones
    alike = [o for o in peers if o.whole and (o.channels, o.noise_withheld) == (scan.channels, withheld)]
    placed = [other for other in alike if _same_volume(scan, other)]
    waters = [other for other in placed if other.kind == "water" and scan.kind != "water"]
    found = {
        "noise": noise,
        "water": _best(scan, waters, after=_follows(waters, [scan, *placed])),
        "reference": _best(scan, [other for other in placed if _is_reference(scan, other)]),
    }
    return {role: other for role, other in found.items() if other and role not in scan.roles}


def doubts(scan: Sketch, found: dict[str, Sketch]) -> list[str]:
    """Warnings about the lenders that a result has."""
    notes = [
        f"The {role} is that of scan {other.name}, but they do not both state their geometry. "
        "Check that it is the same."
        for role, other in found.items()
        if role != "noise" and not (_is_placed(scan) and _is_placed(other))
    ]
    if (noise := found.get("noise")) and scan.noise_id and not _is_named(scan, noise):
        notes.append(
            "The noise scan that the header names is not in this examination's record, or has other coils. "
            f"That of scan {noise.name} was used."
        )
    return notes


def _same_coils(scan: Sketch, other: Sketch) -> bool:
    labelled = bool(scan.coils and other.coils)
    return scan.nucleus == other.nucleus and (not labelled or scan.coils == other.coils)


def _is_named(scan: Sketch, noise: Sketch) -> bool:
    """An ID is DEVICE_PATIENT_STUDY_NUMBER, and a dependency may give just the number."""
    whole = f"{scan.measurement_id.rpartition('_')[0]}_{scan.noise_id}"
    return bool(scan.noise_id) and noise.measurement_id in (scan.noise_id, whole)


def _noise(scan: Sketch, peers: Sequence[Sketch]) -> Sketch | None:
    fitting = [other for other in peers if scan.channels in other.noise_channels or other.kind == "header"]
    named = [other for other in fitting if _is_named(scan, other)]
    earlier = [other for other in fitting if other.began < scan.began]
    return max(named or earlier, key=lambda other: other.began, default=None)


def _is_placed(scan: Sketch) -> bool:
    return any(scan.placement[3:]) and max(min(scan.fov_mm), min(scan.voi_mm)) > 0


def _same_size(first: Sequence[float], second: Sequence[float]) -> bool:
    """Or one is not stated."""
    return min(*first, *second) <= 0 or np.allclose(first, second, rtol=0, atol=SIZE_MM)


def _same_volume(scan: Sketch, other: Sketch) -> bool:
    """An unencoded scan may also fill just the box that an encoded one excites."""
    if not (same_place(scan.placement, other.placement) and _same_size(scan.voi_mm, other.voi_mm)):
        return False
    if scan.slices != other.slices or (other.encoded and not scan.encoded):
        return False
    if scan.encoded and not other.encoded:
        box = other.voi_mm if min(other.voi_mm) > 0 else other.fov_mm
        return min(box) > 0 and any(
            min(own) > 0 and _same_size(own, box) for own in (scan.fov_mm, scan.voi_mm)
        )
    return _same_size(scan.fov_mm, other.fov_mm)


def _same_echo(scan: Sketch, other: Sketch) -> bool:
    return math.isclose(scan.echo_time_ms or 0, other.echo_time_ms or 0, rel_tol=1e-3)


def _is_reference(scan: Sketch, other: Sketch) -> bool:
    """A scan that is not flagged as one must be of the kind that the method needs, at the same TE."""
    if scan.method == "rapid" and scan.encoded:
        return other.kind == "reference" or (other.kind == "fid" and _same_echo(scan, other))
    if scan.method == "spice" and other.encoded:
        return other.kind == "reference" or (other.kind == "grid" and scan.moving and _same_echo(scan, other))
    return False


def _follows(waters: Sequence[Sketch], scans: Sequence[Sketch]) -> bool:
    """Whether this examination takes its water after its scans, as the first of them show."""
    needing = [
        scan.began for scan in scans if scan.kind in ("fid", "grid", "path") and "water" not in scan.roles
    ]
    return bool(waters and needing) and min(needing) < min(water.began for water in waters)


def _best(scan: Sketch, candidates: Sequence[Sketch], after: bool = False) -> Sketch | None:
    """The most alike. Among equals the nearest in time, before the scan if there is one, or `after` it."""

    def rank(other: Sketch) -> tuple[object, ...]:
        encoding = other.encoded if other.kind == "water" else other.encoded != (scan.method == "rapid")
        alike = (_is_placed(other), other.kind == "reference", encoding, _same_echo(scan, other))
        return (*alike, (other.began > scan.began) == after, -abs(other.began - scan.began))

    return max(candidates, key=rank, default=None)
