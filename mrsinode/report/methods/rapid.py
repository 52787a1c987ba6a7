"""RAPID-SI's section: the reference FID with its lines, and the maps."""

from dataclasses import replace

import numpy as np

from gadgets.methods.rapid import RapidModel
from mrsinode.report.panels import Panel, Plot, Table
from recon_core.coils.wsvd import coil_vectors, combine
from recon_core.model.picture import Picture

BASELINE_PER_S = 150.0  # lines that decay faster only shape the baseline, and may lie anywhere
CAVEAT = (
    "Every spectrum is a sum of the lines found in the whole object's FID. It looks free of noise, a line "
    "that this lacks cannot appear, and fit bounds computed from the visible noise are too small. "
    "With a noise scan, the fit here uses the noise propagated from the raw data."
)


def panels(found: RapidModel) -> list[Panel]:
    spectra, reference, result, b0_hz = found.spectra, found.reference, found.result, found.b0_hz
    measured = combine(coil_vectors(reference.data, phased=True), reference.data)[0]
    model = result.reference_model
    fids = {"Reference": (measured, reference.dwell_s), "Model": (model, spectra.dwell_s)}
    if np.isclose(reference.dwell_s, spectra.dwell_s, rtol=1e-4, atol=0):
        measured, model = measured[: len(model)], model[: len(measured)]
        turned = measured * np.exp(1j * np.angle(np.vdot(measured, model)))
        fids["Residual"] = (turned - model, spectra.dwell_s)
    ppm = spectra.centre_ppm + result.frequency_hz / (spectra.frequency_hz * 1e-6)
    sharp, curves = ppm[result.damping_per_s <= max(result.damping_per_s.min(), BASELINE_PER_S)], {}
    for name, (fid, dwell_s) in fids.items():
        axis = replace(spectra, dwell_s=dwell_s).ppm(4 * len(fid))
        height = np.abs(np.fft.fftshift(np.fft.fft(fid, len(axis)))) * dwell_s / spectra.dwell_s
        shown = (axis > sharp.min() - 1) & (axis < sharp.max() + 1)
        curves[name] = (axis[shown], height[shown])
    rows = [
        (f"{ppm[n]:.3f}", f"{result.frequency_hz[n]:.1f}", f"{result.damping_per_s[n] / np.pi:.1f}")
        for n in np.argsort(-ppm)
    ]
    parts: list[Table | Plot | Picture] = [
        Plot("The reference FID and its model", curves, "Chemical shift, ppm", "Magnitude, a.u."),
        Table(("Line, ppm", "Offset, Hz", "Width, Hz"), rows),
    ]
    if spectra.noise_sd is not None:
        parts.append(Picture("Propagated noise SD", spectra.noise_sd, spectra.grid))
    if spectra.fit_noise_sd is not None:
        parts.append(Picture("Noise SD for the fit", spectra.fit_noise_sd, spectra.grid))
    if b0_hz is not None:
        parts.append(Picture("Field map", b0_hz, spectra.grid, "Hz", signed=True))
    fit = f" The residual over all partitions is {result.misfit:.2f} times the noise."
    return [Panel("RAPID-SI model", CAVEAT + fit * bool(np.isfinite(result.misfit)), parts)]
