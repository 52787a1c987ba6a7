"""What a page calls the keys of `summary.json`: words, and after a comma the unit."""

import re

METHODS = {
    "csi": "CSI",
    "slam": "SLAM",
    "slam-star": "SLAM*",
    "slim": "SLIM",
    "rapid": "RAPID-SI",
    "spice": "SPICE",
    "tikhonov": "Tikhonov deconvolution",
    "sparse": "Sparse deconvolution",
}
STAGES = METHODS | {
    "layout": "Placing readouts in k-space",
    "rings": "Placing concentric rings",
    "trajectory": "Attaching the trajectory",
    "partition": "Cutting readouts at their blips",
    "select": "Selecting encodes",
    "oversampling": "Removing oversampling",
    "path-oversampling": "Removing oversampling along the path",
    "whiten": "Noise whitening",
    "transients": "Aligning and rejecting transients",
    "collect": "Collecting and averaging",
    "echoes": "Matching odd and even echoes",
    "align": "Aligning samples in time",
    "sens": "Coil sensitivities",
    "ecc": "Deciding on eddy-current correction",
    "lipid": "Lipid removal",
    "hsvd": "Water removal by HSVD",
    "frequency": "Frequency referencing",
    "phase": "Phasing",
    "apodise": "Apodisation",
    "integrals": "Peak integrals",
    "fit": "Fitting",
    "total": "Reading and reconstruction in all",
    "writing": "Writing the results",
}
QUALITY = {
    "auxiliary_readouts_skipped": "Auxiliary readouts skipped",
    "blurring": "Blurring from neighbouring compartments",
    "channels": "Receive channels",
    "condition_number": "Condition number of the encoding",
    "dead_channels": "Dead channels, counted from 0",
    "difference_from_csi": "Difference from CSI",
    "eddy_current_voxels": "Voxels with enough water for eddy-current correction",
    "eddy_currents_corrected": "Eddy currents corrected",
    "encodes_acquired": "Encodes acquired",
    "encodes_used": "Encodes used",
    "fit_failed": "Fits that failed",
    "fit_misfit": "Fits that do not match their spectrum",
    "fit_noise_sd": "Noise SD for the fit, a.u.",
    "fit_spectra": "Spectra fitted",
    "frequency_shift_hz": "Frequency shift applied, Hz",
    "integrals": "Peak integrals, a.u.",
    "leakage": "Leakage into each compartment, from each label in ascending order",
    "lipid_band_reduction": "Factor by which the lipid band fell",
    "mask_fit": "How well the mask fits the scan",
    "noise_profile": "Noise SD along the FID, over its RMS",
    "noise_samples": "Noise samples for each channel",
    "noise_sd": "Noise SD, a.u.",
    "phase_added_deg": "Phase added, °",
    "predicted_noise": "Predicted noise",
    "rapid_lines": "Lines in RAPID-SI's model",
    "rapid_lipid": "Height of broad lines over narrow ones",
    "rapid_misfit": "RAPID-SI's residual over the noise",
    "rapid_scatter_percent": "Predicted scatter of amplitudes, %",
    "rapid_solver": "RAPID-SI's solver",
    "readouts_used": "Readouts used",
    "repeats": "Repeats of an encode, least and most",
    "solver_change": "Relative change in the solver's last step",
    "spice_lambda": "SPICE's regularisation weight λ",
    "spice_last_change": "Relative change in SPICE's last step",
    "spice_misfit": "SPICE's residual over the noise",
    "spice_nuisance_share": "Share of the signal removed as water and lipid",
    "spice_rank": "Rank of SPICE's subspace",
    "spice_virtual_channels": "Virtual channels",
    "transient_offset_hz": "Frequency offset of the transients, Hz",
    "transient_phase_deg": "Phase of the transients, °",
    "transients": "Transients",
    "transients_dropped": "Transients dropped",
    "water_reach_cycles": "Reach of the water reference in k-space, cycles per FOV",
    "whitened": "Noise whitened here",
    "whitened_upstream": "Noise whitened before it arrived",
}
CONSTANTS = {
    "adc_dwell_s": "Dwell time of the ADC, s",
    "aligned_band_ppm": "Band that is aligned in time, ppm",
    "apodise_gaussian_hz": "Gaussian broadening, Hz",
    "apodise_lorentzian_hz": "Lorentzian broadening, Hz",
    "automatic_mask": "Labels of the mask that are automatic",
    "automatic_tissues": "Labels of the tissues that are automatic",
    "blip_axis": "Axis of the blips",
    "brain_band_ppm": "Band of the brain's signal, ppm",
    "centre_ppm": "Shift at the transmitter, ppm",
    "echo_phase_rad": "Phase between odd and even echoes, rad",
    "echo_shift_cycles": "Shift between odd and even echoes, cycles per FOV",
    "eddy_currents": "Eddy currents",
    "encode_counters": "Counters that hold the encodes",
    "fit": "Quantification",
    "fit_basis": "The fit's basis and model",
    "fit_prior": "The fit's prior knowledge",
    "fit_tissues": "Tissue fractions",
    "frame_counters": "Counters of each frame",
    "frequency_reference_ppm": "Peak for frequency referencing, ppm",
    "frequency_search_ppm": "Search range for frequency referencing, ± ppm",
    "frequency_shift_hz": "Fixed frequency shift, Hz",
    "hsvd_high_ppm": "Top of the band removed by HSVD, ppm",
    "hsvd_low_ppm": "Bottom of the band removed by HSVD, ppm",
    "hsvd_order": "Lines in HSVD's model",
    "kept_water_width_hz": "Water linewidth left in the spectra, Hz",
    "leading_samples_dropped": "Leading samples dropped",
    "lipid_band_ppm": "Band of the lipid's signal, ppm",
    "lipid_labels": "Labels taken for lipid",
    "lipid_variance_ratio": "Variance ratio for lipid removal",
    "mask_source": "Source of the mask",
    "mirrored_axes": "Axes that were mirrored",
    "oversampling_removed": "Factor of oversampling removed",
    "partition_samples": "Samples in a partition",
    "partitions": "Partitions in a readout",
    "path_oversampling_removed": "Factor of oversampling removed along the path",
    "phase_first_deg_per_ppm": "First-order phase, ° per ppm",
    "phase_pivot_ppm": "Pivot of the first-order phase, ppm",
    "phase_reference_ppm": "Peak for phasing, ppm",
    "phase_search_ppm": "Search range for phasing, ± ppm",
    "phase_zero_deg": "Zero-order phase, °",
    "readout_samples": "Samples in a readout",
    "repeat_of": "Repeat of scan",
    "revision": "Revision of this result",
    "scans_used": "Scans used",
    "sequence_signature": "Signature of the Pulseq sequence",
    "smoothness": "Weight of smoothness",
    "sparsity": "Weight of sparsity",
    "spice_drift_hz": "Drift between training and sparse data, Hz",
    "transients_loop": "Loop taken for transients",
    "volumes_used": "Masks and images used",
    "water_band_hz": "Band of the water's signal, Hz",
}
# The keys of a nested record, by the key that it stands under. Some are followed by a metabolite's name.
RANGE = {"min": "Least", "max": "Most", "sd": "SD"}
WITHIN = {
    "blurring": {"relative": "Change of a peak, over its height", "ppm": "At, ppm"},
    "difference_from_csi": {"relative": "Norm of the difference, over CSI's"},
    "fit": {
        "blood_factor": "Blood's ATP over its 2,3-DPG",
        "echo_time_ms": "Echo time, ms",
        "flip_deg": "Flip angle, °",
        "max_csf_fraction": "Largest CSF fraction",
        "protons": "Protons",
        "repetition_time_ms": "Repetition time, ms",
        "saturation": "Saturation factor",
        "source": "Source",
        "t1_s": "T1, s",
        "t2_s": "T2, s",
        "tissue weighting": "Tissue weighting",
        "value": "Value",
        "water_density": "Relative water density",
        "water_echo_time_ms": "Echo time of the water reference, ms",
        "water_flip_deg": "Flip angle of the water reference, °",
        "water_mm": "Concentration of water, mM",
        "water_repetition_time_ms": "Repetition time of the water reference, ms",
    },
    "fit_prior": {
        "amplitude_sd": "SD of the amplitude, over the largest anchor's",
        "amplitude_with": "Amplitude tied to",
        "anchor": "Weight as an anchor",
        "baseline_ms": "Start of the FID taken for baseline, ms",
        "dead_time_ms": "Range of the dead time, ms",
        "extra_width_hz": "Extra width, Hz",
        "j_hz": "J, Hz",
        "lineshape": "Line shape",
        "multiplicity": "Multiplicity",
        "nucleus": "Nucleus",
        "part_of": "Part of",
        "peaks": "Peaks",
        "phase": "Phase",
        "phase_deg": "Phase offset, °",
        "ppm": "Shift, ppm",
        "protons": "Protons",
        "range_ppm": "Fitted range, ppm",
        "ratio": "Amplitude ratio",
        "report": "Reported",
        "search_ppm": "Search range, ± ppm",
        "shift_range_ppm": "Freedom of the shift, ± ppm",
        "shift_with": "Shift tied to",
        "water_ppm": "Band of residual water, ppm",
        "width_hz": "Range of the width, Hz",
        "width_sd_hz": "SD of the width, Hz",
        "width_with": "Width tied to",
    },
    "fit_tissues": {"from": "Taken from", "weighting": "Weighting"},
    "frequency_shift_hz": RANGE,
    "integrals": {"location name": "Location"},
    "leakage": {
        "sum": "Σ dSRF, real part",
        "sum_imaginary": "Σ dSRF, imaginary part",
        "sum_magnitude": "Σ |dSRF|",
        "magnitude_is_sampled": "Σ |dSRF| estimated from a sample",
    },
    "mask_fit": {
        "judged_by": "Judged by the image of",
        "labels_in_air": "Share of the labels that lies in air",
        "object_unlabelled": "Share of the object without a label",
    },
    "phase_added_deg": RANGE,
    "predicted_noise": {
        "csi_encodes": "Encodes of full CSI",
        "readouts": "Readouts",
        "sd_over_readout": "SD / one readout",
        "sd_over_csi_mean": "SD / CSI mean, equal time",
        "sd_over_csi_voxel": "SD / CSI voxel, equal time",
        "sd_over_csi_mean_one_pass": "SD / CSI mean, one pass",
    },
    "scans_used": {"scan": "Signal", "water": "Water reference", "noise": "Noise", "reference": "Reference"},
    "transient_offset_hz": RANGE,
    "transient_phase_deg": RANGE,
}
UNITS = {
    "s": "s",
    "ms": "ms",
    "us": "µs",
    "hz": "Hz",
    "mhz": "MHz",
    "ppm": "ppm",
    "deg": "°",
    "rad": "rad",
    "mm": "mm",
    "ml": "ml",
    "percent": "%",
}
CAPITALS = {"b0", "b1", "crlb", "csf", "csi", "fid", "fov", "rms", "sd", "snr", "t1", "t2", "te", "tr"}


def readable(key: str) -> str:
    """For a key that has no words: `peak_snr` is "Peak SNR", and `drift_hz` "Drift, Hz".

    Only lower-case keys are changed, so that names such as tCr stay as they are.
    """
    if not re.fullmatch(r"[a-z][a-z0-9]*([_-][A-Za-z0-9]+)*", key):
        return key
    parts, unit = re.split("[_-]", key), ""
    if len(parts) > 1 and parts[-1] in UNITS and parts[-2] != "per":
        unit = f", {UNITS[parts.pop()]}"
    said = " ".join(part.upper() if part in CAPITALS else part for part in parts)
    return said[0].upper() + said[1:] + unit


def words(key: object, known: dict[str, str]) -> str:
    """The words for a key. One with a name, as `t1_s NAA`, becomes "T1 of NAA, s"."""
    key = str(key)
    if key in known:
        return known[key]
    if found := re.fullmatch(r"integrals_(.+)_ppm", key):
        return f"Range of the {found[1]} integral, ppm"
    kind, _, name = key.partition(" ")
    if name and kind in known:
        what, comma, unit = known[kind].partition(", ")
        return f"{what} of {name}{comma}{unit}"
    return readable(key)


def nucleus_name(nucleus: str) -> str:
    """`31P` with its mass number raised."""
    return nucleus.translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))
