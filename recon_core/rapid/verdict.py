"""Whether a RAPID-SI result can be trusted: the fit's residual, and the loss of late partitions to decay."""

import numpy as np

from recon_core.rapid.model import WATER_ERROR, Problem, falloff, windows
from recon_core.rapid.poles import best_amplitudes, exponentials

Verdict = tuple[float, bool, float]  # the misfit, whether the fit is poor, and the drift in Hz
TIED_HZ = 12.0  # lines this near the strongest keep their ratios to it
POOR_MISFIT = 1.5
POOR_SHARE = 0.05  # of the signal: a smaller residual is no poor fit, however low the noise
POOR_DRIFT_HZ = 0.4
POOR_SIGMAS = 5.0
FADED_ERROR = 0.1  # of a map
FADED_GAIN = 3.0  # over the error without decay


def faded(problem: Problem, rates: np.ndarray) -> bool:
    """Whether decay buries enough of the strongest narrow line in noise to spoil its map.

    No residual shows this. The error at each k is that of a Wiener filter, for an object with edges.
    """
    power = problem.power(exponentials(rates, problem.reference.times))
    line = np.argmax(power * problem.is_narrow(rates))
    prior = power[line] * falloff(problem.partitions.k[:, 0]) ** 1.5
    energy = np.exp(2 * rates[line].real * problem.times_s).sum(axis=1)
    error, at_best = (
        np.sqrt(np.sum(prior / (1 + prior * seen * problem.partitions.repeats / problem.sd**2)) / prior.sum())
        for seen in (energy, energy.max())
    )
    return bool(error > max(FADED_ERROR, FADED_GAIN * at_best))


def verdict(
    problem: Problem, rates: np.ndarray, model: np.ndarray, fitted: float, parts: np.ndarray | None = None
) -> Verdict:
    """Of a `model` of the partitions' data. `fitted` counts one channel's parameters.

    A frequency error δ leaves 2πi·δ·t times the signal in the residual. Looking along that one
    direction finds it long before the residual as a whole rises above the noise. Without a map, close
    lines would absorb it, so the lines around the strongest, and water's, keep the reference's ratios.
    `parts` are then the partitions' amplitudes (shots, channels, lines).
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
        white = problem.whitener(rates, power, times_s, WATER_ERROR * (parts is None)).T
        weight = np.sqrt(problem.partitions.repeats[shots])[:, None, None] / problem.sd
        data, fit = problem.partitions.data[shots] * weight, model[shots] * weight
        residual = (data - fit) @ white
        left += float(np.linalg.norm(residual) ** 2)
        basis = exponentials(rates, times_s)
        span = np.linalg.qr(basis[:, problem.is_water(rates)])[0]
        fit -= fit @ span.conj() @ span.T
        signal += float(np.linalg.norm(fit) ** 2)
        turn = 2 * np.pi * (times_s - times_s.mean())
        probes = [((turn * fit) @ white, residual)]
        if parts is not None:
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


def _drift_hz(energy: np.ndarray, excess: np.ndarray) -> float:
    """From each partition's signal energy per Hz² and its residual's beyond noise. Zero if insignificant."""
    share = energy / (energy + np.quantile(energy, 0.99) + 1e-300)
    if share @ excess <= POOR_SIGMAS * np.linalg.norm(share):
        return 0.0
    return float(np.sqrt(share @ excess / (share @ energy)))
