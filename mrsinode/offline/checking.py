"""Comparing our reconstruction of a raw scan with the scanner's own, to confirm where things are."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gadgets.chain.run import Progress, no_progress
from mrsinode.offline.reconstruction import recon
from mrsinode.options import CHECK, File, takes
from readers.scans import open_scan
from readers.volumes import read_anatomy
from recon_core.errors import InputError
from recon_core.fourier.matching import Target, band_maps, mirrored
from recon_core.model.geometry import AXIS_NAMES, Grid, lattice, transform
from recon_core.model.spectra import Spectra
from recon_core.model.volume import Volume

if TYPE_CHECKING:
    from mrsinode.results.result import Result

MIN_CORRELATION = 0.75  # below it, the two show different objects
LIKELY_SHIFT = 1.5  # voxels. Any shift at all would let a mirrored bottle pass for a moved one
VOXEL_TOLERANCE_MM = 1.0
Reconstruct = Callable[[Mapping[str, Any]], "Result"]


@dataclass(frozen=True)
class Check:
    """What `check` found.

    Attributes
    ----------
    verdict
        `agree`, `differ`, or `symmetric` if the object cannot tell.
    correlation
        Of the two, in the best orientation.
    settings
        With these, the scan lies where the export does. Give them to `recon`.
    text
        The lines that the command prints.
    """

    verdict: str
    correlation: float
    settings: dict[str, str]
    text: list[str]


@dataclass(frozen=True)
class _Layout:
    """One way to place the scan, in the terms of the `layout` settings."""

    axes: tuple[str, ...]
    flip: frozenset[str]
    shift: tuple[float, ...]

    def settings(self, replacing: "_Layout | None") -> dict[str, str]:
        """Those that differ from the default, and those that undo the layout in use."""
        swapped = replacing is None or {self.axes, replacing.axes} != {AXIS_NAMES}
        named = {"layout.axes": ",".join(self.axes)} if swapped else {}
        named["layout.flip"] = ",".join(axis for axis in AXIS_NAMES if axis in self.flip) or "none"
        if any(self.shift) or (replacing and any(replacing.shift)):
            named["layout.shift"] = ",".join(f"{voxels:g}" for voxels in self.shift)
        return named


@takes(CHECK)
def check(scan: File, against: File, *, progress: Progress = no_progress, **options: Any) -> Check:
    """Compare a raw scan with the scanner's spectra or images of it, over all flips, swaps and shifts.

    Parameters
    ----------
    scan
        The raw file.
    against
        The scanner's own reconstruction of it, or an image with the contrast of its water.
    progress
        Called with (what, done, total) as the work goes on.
    """
    export = _read_export(Path(against))

    def reconstruct(more: Mapping[str, Any]) -> "Result":
        settings = {**(options.get("settings") or {}), **more}
        return recon(scan, method="csi", ecc=False, **options | {"settings": settings})

    first, refusal = _first_reading(reconstruct)
    if not first.summary["scan"]["geometry_known"]:
        raise InputError(f"{scan}: The scan does not state its geometry, so it cannot be laid on the export.")
    if first.spectra.grid.size == 1:
        return _compare_voxels(first.spectra, export, Path(against))
    search = _Search(reconstruct, first, export, Path(against), progress)
    ranked = search.ranked()
    if ranked[0][0] < MIN_CORRELATION and not search.target.is_flat:
        raise InputError(
            f"{against}: No flip, swap or shift makes the scan like this (correlation {ranked[0][0]:.2f} at "
            "best). Give the scanner's reconstruction of the same scan."
        )
    found = _verdict(ranked, None if refusal else search.current)
    if found.settings and "slice" not in search.names:
        found.text.insert(
            1, "The slice direction is not encoded in this scan: check a 3D one before relying on it."
        )
    return found


def _read_export(path: Path) -> Spectra | Volume:
    try:
        open_scan(path).close()
    except InputError as no_scan:
        try:
            return read_anatomy(path)
        except InputError:
            raise no_scan from None
    result = recon(path, method="csi", ecc=False)
    if not result.summary["scan"]["geometry_known"]:
        raise InputError(f"{path}: The export does not state its geometry. Give another export of the scan.")
    return result.spectra


def _first_reading(reconstruct: Reconstruct) -> tuple["Result", InputError | None]:
    """The scan under the user's settings or, with their refusal, under a swap that fits its counters."""
    try:
        return reconstruct({}), None
    except InputError as refusal:
        for axes in list(permutations(AXIS_NAMES))[1:] if "layout." in str(refusal) else ():
            try:
                return reconstruct({"layout.axes": axes}), refusal
            except InputError:
                continue
        raise


class _Search:
    """The scan on a lattice of half the export's voxels, on which a flip or shift only moves indices."""

    def __init__(
        self,
        reconstruct: Reconstruct,
        first: "Result",
        export: Spectra | Volume,
        path: Path,
        progress: Progress,
    ) -> None:
        summary, self.grid = first.summary, first.spectra.grid
        self.reconstruct, self.export, self.progress = reconstruct, export, progress
        self.matrix = np.array(summary["scan"]["matrix"])
        self.encoded = self.matrix > 1
        self.names = [axis for axis, encoded in zip(AXIS_NAMES, self.encoded, strict=True) if encoded]
        own = summary["settings"]["layout"]
        plain = (
            first if own["flip"] is None else reconstruct({"layout.flip": None, "layout.axes": own["axes"]})
        )
        usual = frozenset(plain.summary["constants"].get("mirrored_axes", ()))
        stated = usual if own["flip"] is None else frozenset(own["flip"])
        # This scan says nothing of an axis that it does not encode, so the settings keep what is usual there.
        flip = stated.intersection(self.names) | usual.difference(self.names)
        self.current = _Layout(tuple(own["axes"]), flip, tuple(own["shift"]))
        self.about_isocentre = "rings" in summary["settings"]  # so a flip moves an off-centre image too
        self.target = self._target(first.spectra, path)
        self.shape = np.array(self.target.weight.shape)

    def _target(self, ours: Spectra, path: Path) -> Target:
        export, grid = self.export, self.grid
        if isinstance(export, Spectra) and export.nucleus != ours.nucleus:
            raise InputError(
                f"{path}: The export is of {export.nucleus}. Give that of this {ours.nucleus} scan."
            )
        values = band_maps(export, ours) if isinstance(export, Spectra) else np.abs(export.data)[None]
        affine = export.grid.affine if isinstance(export, Spectra) else export.affine
        to_fov = np.linalg.solve(grid.fov_affine, affine)
        u = transform(to_fov, lattice([np.arange(n) for n in values.shape[1:]]))
        inside = np.all(np.abs(u) <= 0.5, axis=1)
        if inside.sum() < 2:
            raise InputError(f"{path}: The export has no grid within the scan's FOV. Give that of this scan.")
        across = np.round(1 / np.abs(to_fov[:3, :3]).max(axis=1))  # its voxels in the FOV
        interpolated = (across > self.matrix) & (across <= 4 * self.matrix) & isinstance(export, Spectra)
        shape = np.where(self.encoded, 2 * np.where(interpolated, across, self.matrix), grid.shape).astype(
            int
        )
        slices = np.minimum(np.floor((u + 0.5) * shape), shape - 1)
        cells = np.where(self.encoded, np.round(u * shape), slices).astype(int)
        return Target.gathered(values.reshape(len(values), -1)[:, inside], cells[inside], shape.tolist())

    def _maps(self, axes: Sequence[str], flip: frozenset[str], name: str) -> np.ndarray:
        """The scan's maps on the lattice. Half a cell's shift puts a point of it at the FOV's centre."""
        settings = {"layout.axes": axes, "layout.flip": sorted(flip), "csi.filter": name}
        settings |= {"csi.matrix": np.where(self.encoded, self.shape, 1).tolist()}
        settings |= {"layout.shift": (-0.5 * self.encoded * self.matrix / self.shape).tolist()}
        spectra = self.reconstruct(settings).spectra
        if isinstance(self.export, Spectra):
            maps = band_maps(spectra, self.export)
        else:
            water = spectra.water if spectra.water and not spectra.water.coarse else spectra
            maps = np.abs(water.data[:1, ..., 0])
        return np.roll(maps, np.where(self.encoded, 1 - self.shape // 2, 0), (1, 2, 3))

    def _orientations(self) -> Iterator[tuple[tuple[str, ...], frozenset[str], np.ndarray]]:
        """Each swap and flip that the counters allow, with its correlation at every shift."""
        toggles = [frozenset(some) for n in range(4) for some in combinations(self.names, n)]
        swaps = [dict(zip(self.names, order, strict=True)) for order in permutations(self.names)]
        for done, swap in enumerate(swaps):
            self.progress("Comparing", done, len(swaps))
            axes = tuple(self.current.axes[AXIS_NAMES.index(swap.get(axis, axis))] for axis in AXIS_NAMES)
            try:
                name, maps = self._best_filtered(axes, toggles)
            except InputError:
                if done:
                    continue
                raise
            for toggle in toggles:
                flip = self.current.flip ^ toggle
                again = self.about_isocentre and toggle
                own = self._maps(axes, flip, name) if again else _toggled(maps, toggle)
                yield axes, flip, self.target.correlations(own)

    def _best_filtered(
        self, axes: Sequence[str], toggles: Sequence[frozenset[str]]
    ) -> tuple[str, np.ndarray]:
        """The maps with or without the k-space filter that scanners often apply, and which it is."""
        maps = {name: self._maps(axes, self.current.flip, name) for name in ("none", "hamming")}
        best = {
            name: max(self.target.correlations(_toggled(own, toggle)).max() for toggle in toggles)
            for name, own in maps.items()
        }
        name = max(best, key=best.__getitem__)
        return name, maps[name]

    def ranked(self) -> list[tuple[float, _Layout]]:
        """Each orientation at its best shift, the best first."""
        shifts = lattice([np.fft.fftfreq(size) * n for size, n in zip(self.shape, self.matrix, strict=True)])
        allowed = ~shifts[:, ~self.encoded].any(axis=1)
        likely = allowed & (np.abs(shifts).max(axis=1) <= LIKELY_SHIFT)
        found = [(axes, flip, scores.ravel()) for axes, flip, scores in self._orientations()]
        near, far = (max(scores[where].max() for *_, scores in found) for where in (likely, allowed))
        where = likely if _as_good(near, far) else allowed
        ranked = []
        for axes, flip, scores in found:
            best = int(np.argmax(np.where(where, scores, -np.inf)))
            best = 0 if 1 - scores[0] <= 1.25 * (1 - scores[best]) + 1e-3 else best  # no shift without cause
            ranked.append((float(scores[best]), _Layout(axes, flip, tuple(np.round(shifts[best], 4) + 0.0))))
        return sorted(ranked, key=lambda entry: -entry[0])


def _toggled(maps: np.ndarray, toggle: frozenset[str]) -> np.ndarray:
    return mirrored(maps, [AXIS_NAMES.index(axis) for axis in toggle])


def _as_good(correlation: float, best: float) -> bool:
    """Whether the misfit is under about twice the least."""
    return 1 - correlation < 2 * (1 - best) + 0.005


def _verdict(ranked: list[tuple[float, _Layout]], current: _Layout | None) -> Check:
    (score, best), *others = ranked
    rivals = [layout for correlation, layout in others if _as_good(correlation, score)]
    if rivals:
        mirrors = [
            axis
            for axis in AXIS_NAMES
            if any(r.axes == best.axes and axis in r.flip ^ best.flip for r in rivals)
        ]
        doubts = [f"mirrored along {' or '.join(mirrors)}"] * bool(mirrors)
        doubts += ["with its axes swapped"] * any(rival.axes != best.axes for rival in rivals)
        text = [
            f"The object is too symmetric to tell: it fits about as well {', or '.join(doubts)}.",
            "Scan one that is off centre by a different distance along each axis.",
            f"The best correlation is {score:.3f}. If that is far from 1, the export may be of another scan.",
        ]
        return Check("symmetric", score, {}, text)
    figures = f"correlation {score:.3f}; {others[0][0]:.3f} in the next best orientation"
    flags = " ".join(f"--set {key}={value}" for key, value in best.settings(current).items())
    if best == current:
        text = [
            f"The scan and the export agree ({figures}).",
            f"To end the warning about directions: {flags}",
        ]
        return Check("agree", score, best.settings(current), text)
    text = [
        "The scan does not lie where the export does.",
        f"These settings put it there ({figures}): {flags}",
    ]
    return Check("differ", score, best.settings(current), text)


def _compare_voxels(ours: Spectra, export: Spectra | Volume, path: Path) -> Check:
    """A single voxel has no axes to mirror, only a place and a spectrum."""
    if not isinstance(export, Spectra) or export.grid.size > 1:
        raise InputError(
            f"{path}: The scan is a single voxel, and this is not. Give the export of this scan."
        )
    score = float(np.corrcoef(band_maps(ours, export).ravel(), band_maps(export, ours).ravel())[0, 1])
    distance_mm = max(
        float(np.linalg.norm(_corners(export.grid) - c, axis=1).min()) for c in _corners(ours.grid)
    )
    figures = f"its corners are within {distance_mm:.1f} mm, and its spectral bands correlate {score:.3f}"
    if distance_mm <= VOXEL_TOLERANCE_MM and score >= MIN_CORRELATION:
        return Check("agree", score, {}, [f"The scan and the export agree on the voxel: {figures}."])
    raise InputError(f"{path}: This is another voxel or spectrum: {figures}. Give the export of this scan.")


def _corners(grid: Grid) -> np.ndarray:
    return transform(grid.fov_affine, lattice([np.array([-0.5, 0.5])] * 3))
