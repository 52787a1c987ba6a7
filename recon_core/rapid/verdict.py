"""Whether a RAPID-SI model fits its data."""

import numpy as np

from recon_core.rapid.joint import Solution
from recon_core.rapid.mean import without_water
from recon_core.rapid.model import Problem, windows
from recon_core.rapid.poles import best_amplitudes, exponentials
from recon_core.rapid.prior import SHIFT_HZ, TISSUE, WATER

Verdict = tuple[float, bool, float]  # the misfit, whether the fit is poor, and the drift in Hz
TIED_HZ = 12.0  # lines this near the strongest keep their ratios to it
POOR_MISFIT = 1.5
POOR_SHARE = 0.05  # of the signal: a smaller residual is no poor fit, however low the noise
POOR_DRIFT_HZ = 0.4
POOR_JOINT_MISFIT, POOR_JOINT_SHARE, POOR_SHIFT_HZ = 1.06, 0.07, 0.3  # the same, for the joint solve
POOR_SIGMAS = 5.0


def verdict(
    problem: Problem, rates: np.ndarray, model: np.ndarray, fitted: float, parts: np.ndarray
) -> Verdict:
    """Of the published solver's `model` of the partitions' data. `fitted` counts one channel's parameters.

    A frequency error δ leaves 2πi·δ·t times the signal in the residual. Looking along that one
    direction finds it long before the residual as a whole rises above the noise. Close
    lines would absorb it, so the lines around the strongest, and water's, keep the reference's ratios.
    `parts` are the partitions' amplitudes (shots, channels, lines).
    """
    whole = exponentials(rates, problem.reference.times)
    power, amplitudes = problem.power(whole), best_amplitudes(whole, problem.fid)
    narrow = problem.is_narrow(rates)
    strongest = np.argmax(narrow * power * np.sum(np.abs(whole) ** 2, axis=0))
    tied = narrow & (np.abs(rates.imag - rates[strongest].imag) < 2 * np.pi * TIED_HZ)
    left = signal = 0.0
    energy, excess = np.zeros((2, 2, len(model)))
    for shots in windows(problem.partitions):
        times_s = problem.times_s[shots[0]]
        white = problem.whitener(rates, power, times_s).T
        weight = np.sqrt(problem.partitions.repeats[shots])[:, None, None] / problem.sd
        data, fit = problem.partitions.data[shots] * weight, model[shots] * weight
        residual = (data - fit) @ white
        left += float(np.linalg.norm(residual) ** 2)
        basis = exponentials(rates, times_s)
        span = np.linalg.qr(basis[:, problem.is_water(rates)])[0]
        fit -= fit @ span.conj() @ span.T
        signal += float(np.linalg.norm(fit) ** 2)
        turn = 2 * np.pi * (times_s - times_s.mean())
        probes, plain = [], data - model[shots] * weight
        for lines, matrix in ((tied, white), (problem.is_water(rates), np.eye(len(white)))):
            line = basis @ (amplitudes * lines)
            shape, slope = np.array([line, turn * line]) @ matrix
            dual = shape.conj() / (np.vdot(shape, shape).real + 1e-300)
            alone = (plain + (parts[shots] * weight * lines) @ basis.T) @ matrix
            probes.append(((alone @ dual)[..., None] * (slope - (slope @ dual) * shape), alone))
        for n, (slope, rest) in enumerate(probes):
            energy[n, shots] = np.sum(np.abs(slope) ** 2, axis=(1, 2))
            overlap = np.sum(slope.conj() * rest, axis=(1, 2))
            excess[n, shots] = np.abs(overlap) ** 2 / (energy[n, shots] + 1e-300) - 1
    misfit = np.sqrt(left / max(model.size - fitted * model.shape[1], 1))
    drift_hz = max(map(_drift_hz, energy, excess))
    poor = drift_hz > POOR_DRIFT_HZ or (misfit > POOR_MISFIT and left > POOR_SHARE**2 * signal)
    return float(misfit), bool(poor), float(drift_hz)


def joint_verdict(problem: Problem, found: Solution) -> Verdict:
    """From the residual outside the water's band, and the shifts that the solve needed beyond the map."""
    system, partitions = found.system, problem.partitions
    left = signal = count = 0.0
    for shots in windows(partitions):
        times_s, weight = problem.times_s[shots[0]], np.sqrt(partitions.repeats[shots])[:, None, None]
        stop = without_water(problem, np.eye(len(times_s)), times_s)
        left += np.linalg.norm(found.residual[shots] * weight @ stop / problem.sd) ** 2
        signal += np.linalg.norm(partitions.data[shots] * weight @ stop / problem.sd) ** 2
        count += len(shots) * partitions.channels * np.linalg.norm(stop) ** 2
    fitted = system.determined(found.inverses)[system.prior.kinds != WATER].sum() * found.maps.shape[2]
    misfit = float(np.sqrt(left / max(count - fitted, 1)))
    tissue, shifts = found.mean.tissue, found.maps[:, np.sum(system.prior.kinds == TISSUE) - 1]
    power = np.sum(np.abs(tissue) ** 2, axis=1)
    turns = np.sum(tissue.conj() * shifts, axis=1).imag * system.prior.shifts
    drift_hz = SHIFT_HZ * float(np.linalg.norm(turns) / (np.linalg.norm(power) + 1e-300))
    lacking = left - (count - fitted)
    poor = drift_hz > POOR_SHIFT_HZ or (misfit > POOR_JOINT_MISFIT and lacking > POOR_JOINT_SHARE**2 * signal)
    return misfit, bool(poor), drift_hz


def _drift_hz(energy: np.ndarray, excess: np.ndarray) -> float:
    """From each partition's signal energy per Hz² and its residual's beyond noise. Zero if insignificant."""
    share = energy / (energy + np.quantile(energy, 0.99) + 1e-300)
    if share @ excess <= POOR_SIGMAS * np.linalg.norm(share):
        return 0.0
    return float(np.sqrt(share @ excess / (share @ energy)))
