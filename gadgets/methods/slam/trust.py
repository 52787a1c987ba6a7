"""How far to trust a compartment result: its warnings, and its figures for the summary and the report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gadgets.chain.run import Finding, Run
from gadgets.methods.method import first_of, is_tissue
from recon_core.compartments.blurring import blurring
from recon_core.compartments.model import CompartmentModel
from recon_core.compartments.response import Leakage, SolvedSlab, leakage, mean_weights, predicted_noise
from recon_core.fourier.encoding import central_encodes, is_integer, is_orthogonal, is_undersampled
from recon_core.fourier.voxels import Imager
from recon_core.model.kspace import KSpace, Scan
from recon_core.model.spectra import Compartments, Spectra
from recon_core.spectral.bands import band, spectrum

POOR_CONDITION = 20.0
OWN_SUM_TOLERANCE = 0.3  # Zhang's SLAM* has 0.82 in a tumour of 20 voxels, and agrees well with CSI
MOST_RIPPLE = 1.2  # Σ|SRF| over the other labels. Zhang's SLAM has 0.95 in a tumour
MOST_BLURRING = 0.09  # of a peak's height. The fitted level is then off by about twice as much
PEAKS_PPM = {"1H": (1.9, 3.4)}  # clear of lipid and water; for other nuclei, all that is shown
BROAD_CYCLES_PER_PPM = {"1H": 3.0}  # the time in which macromolecules and lipid decay
AS_IF_UNFILTERED = (
    " This takes the file's grid for unfiltered CSI: if it is weighted or filtered, compare with all encodes."
)
Ratios = list[float | None]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Magnitude spectra (compartments, ppm) of the first frame: ours, and the means of CSI's voxels."""

    method: str
    ppm: np.ndarray
    ours: np.ndarray
    csi: np.ndarray
    differences: Ratios


@dataclass(frozen=True, eq=False)
class Trust(Finding):
    section = "slam"
    parts: Compartments
    slabs: list[SolvedSlab]
    comparison: Comparison | None
    leakage: Leakage
    noise: dict[str, Ratios]  # by their keys in the summary
    readouts: float
    csi_encodes: int
    from_images: bool


def warn_of_encodes(run: Run, scan: Scan, models: Sequence[CompartmentModel], method: str) -> None:
    signals = [slab.frames[0] for slab in scan.slabs]
    solutions = [model.solution(signal) for model, signal in zip(models, signals, strict=True)]
    run.quality["condition_number"] = condition = max(solution.condition for solution in solutions)
    late_s = [
        signal.times[np.argmax(solution.conditions > POOR_CONDITION)]
        for signal, solution in zip(signals, solutions, strict=True)
        if solution.conditions is not None and solution.conditions.max() > POOR_CONDITION
    ]
    if condition > POOR_CONDITION:
        run.warn(
            f"The compartments are hard to tell apart with these encodes (condition number {condition:.3g}). "
            "Use more encodes or fewer labels."
        )
    elif late_s:
        run.warn(
            "The field's phase makes the compartments hard to tell apart with these encodes, first at "
            f"{min(late_s) * 1e3:.0f} ms, so the FIDs may be wrong or noisy from there. Use more encodes."
        )
    if method != "slam-star" or scan.aligned:
        return
    if not is_integer(signals[0].encodes):
        run.warn("These encodes are fractional. fSLAM plans them for --method slam or slim, not for SLAM*.")
    elif not scan.slabs[0].sens and is_undersampled(signals[0].encodes):
        run.warn(
            "k-space is undersampled, so SLAM* mixes in what folds over. Add --sens, or use --method slam."
        )


def assess(
    run: Run,
    scan: Scan,
    spectra: Spectra,
    imagers: Sequence[Imager],
    models: Sequence[CompartmentModel],
    shares: np.ndarray,
) -> None:
    """Compare with CSI where the scan allows it, and predict leakage and noise."""
    if (parts := spectra.compartments) is None:
        raise ValueError("These spectra have no compartments.")
    signals, matrix = [slab.frames[0] for slab in scan.slabs], scan.slabs[0].grid.shape
    slabs = [
        model.solved(signal, share) for model, signal, share in zip(models, signals, shares, strict=True)
    ]
    comparison = None
    if _is_whole_csi(scan):
        each = zip(signals, imagers, models, strict=True)
        csi = np.array([model.inhomogeneity.removed(imager.image(s), s.times) for s, imager, model in each])
        comparison = _compared(spectra, slabs, csi)
        run.quality["difference_from_csi"] = {
            "labels": list(parts.labels),
            "relative": comparison.differences,
        }
    k = central_encodes(matrix)
    one_pass = KSpace.phase_encoded(np.empty((len(k), 1, 1)), k, 1.0)
    noise = predicted_noise(slabs, np.array([imager.noise_gain(one_pass) for imager in imagers]), matrix)
    ratios = {
        "sd_over_readout": _ratios(noise.method, np.ones(len(noise.method))),
        "sd_over_csi_mean": _ratios(noise.method, noise.csi_mean),
        "sd_over_csi_voxel": _ratios(noise.method, noise.csi_voxel),
        "sd_over_csi_mean_one_pass": _ratios(noise.method, noise.csi_mean * np.sqrt(noise.readouts / len(k))),
    }
    counts = {"labels": list(parts.labels), "readouts": noise.readouts, "csi_encodes": len(k)}
    run.quality["predicted_noise"] = counts | ratios
    finer = slabs[0].grid.size / len(k)  # a voxel of the scan is this many of the grid
    slabs = [replace(slab, matrix=slab.matrix / finer) for slab in slabs]
    leaks = _judged(run, parts, leakage(slabs))
    if spectra.method == "slam-star":
        _warn_of_blurring(run, spectra, parts, leaks)
    elif spectra.nucleus == "1H":
        _warn_of_ripple(run, parts, leaks)
    run.findings.append(
        Trust(parts, slabs, comparison, leaks, ratios, noise.readouts, len(k), run.header.image_space)
    )


def _is_whole_csi(scan: Scan) -> bool:
    k, matrix = scan.slabs[0].frames[0].encodes, scan.slabs[0].grid.shape
    spans = bool(np.all(np.ptp(k, axis=0) >= np.array(matrix) - 2))
    return spans and not scan.thinned and is_orthogonal(k, matrix) and not is_undersampled(k)


def _compared(spectra: Spectra, slabs: Sequence[SolvedSlab], csi: np.ndarray) -> Comparison:
    """`csi` is the first frame as (slabs, voxels, time), on the scale of `spectra`."""
    part, fids = band(spectra), spectra.fids[0]
    means = mean_weights(slabs).reshape(len(fids), -1) @ csi.reshape(-1, csi.shape[-1])
    ours, theirs = np.abs(spectrum(fids, part)), np.abs(spectrum(means, part))
    differences = _ratios(np.linalg.norm(ours - theirs, axis=1), np.linalg.norm(theirs, axis=1))
    return Comparison(spectra.method, spectra.ppm()[part], ours, theirs, differences)


def _judged(run: Run, parts: Compartments, found: Leakage) -> Leakage:
    def rounded(values: np.ndarray) -> list:
        return (np.round(values.astype(float), 5) + 0.0).tolist()

    run.quality["leakage"] = {
        "labels": list(parts.labels),
        "sum": rounded(found.sums.real),
        "sum_imaginary": rounded(found.sums.imag),
        "sum_magnitude": rounded(found.magnitudes),
        "magnitude_is_sampled": found.sampled,
    }
    own = found.sums.diagonal()
    poor = [c for c, label in enumerate(parts.labels) if label and abs(own[c] - 1) > OWN_SUM_TOLERANCE]
    if poor:
        listed = first_of([f"{parts.names[c]} ({as_text(own[c])})" for c in poor])
        run.warn(
            f"The response summed over the compartment itself is far from 1 for {listed}: "
            "such a spectrum is not the compartment's mean. See the leakage table; "
            "use more encodes or larger compartments."
        )
    return found


def _warn_of_blurring(run: Run, spectra: Spectra, parts: Compartments, found: Leakage) -> None:
    """SLAM* blurs, which matters only where neighbours differ. The spectra show whether they do."""
    part = band(spectra, PEAKS_PPM.get(spectra.nucleus))
    broad_s = BROAD_CYCLES_PER_PPM.get(spectra.nucleus, 0) * 1e6 / spectra.frequency_hz
    shares, places = blurring(spectra.fids[0], spectra.dwell_s, part, found.sums, broad_s)
    shifts = spectra.ppm()[part][places]
    run.quality["blurring"] = {
        "labels": list(parts.labels),
        "relative": np.round(shares, 3).tolist(),
        "ppm": np.round(shifts, 2).tolist(),
    }
    listed = [
        f"{name} ({share:+.0%} at {ppm:.1f} ppm)"
        for label, name, share, ppm in zip(parts.labels, parts.names, shares, shifts, strict=True)
        if abs(share) > MOST_BLURRING and is_tissue(label, name)
    ]
    if listed:
        run.warn(
            f"SLAM* blurs neighbouring compartments into {first_of(listed)}. "
            "Fitted levels may be off by twice as much. Use --method slim, or more encodes."
            + AS_IF_UNFILTERED
            * run.header.image_space
        )


def _warn_of_ripple(run: Run, parts: Compartments, found: Leakage) -> None:
    """SLAM and SLIM cancel their neighbours only as far as those are uniform, which a brain is not."""
    others = (np.array(parts.labels) > 0) & ~np.eye(len(parts.labels), dtype=bool)
    listed = [
        f"{name} ({total:.1f})"
        for label, name, total in zip(
            parts.labels, parts.names, np.sum(found.magnitudes * others, axis=1), strict=True
        )
        if total > MOST_RIPPLE and is_tissue(label, name)
    ]
    if listed:
        run.warn(
            f"These encodes are too few for {first_of(listed)}: that is Σ|SRF| over the other compartments, "
            "whose unevenness may move its levels by over 15%. Use more encodes or larger compartments."
        )


def as_text(value: complex) -> str:
    real = f"{round(float(value.real), 3) + 0.0:.3f}"
    return (real if abs(value.imag) < 0.005 else f"{real} {value.imag:+.3f}i").replace("-", "−")


def _ratios(above: np.ndarray, below: np.ndarray) -> Ratios:
    return [float(f"{a / b:.4g}") if b > 0 else None for a, b in zip(above, below, strict=True)]
