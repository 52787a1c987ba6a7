"""What a sequence that can be played may still get wrong."""

from collections.abc import Iterator

from mrsinode.sequencing.encodes import Encoding
from protocols.pulseq.schedule import Schedule

SPAN_PPM = {"1H": 3.4, "31P": 16.3}  # from the transmitter to lactate, and to β-ATP
MOST_DISPLACEMENT = 0.5  # of a slab's thickness
NEGATIVE_GAMMA = ("3HE", "17O", "129XE")


def cautions(schedule: Schedule, encoding: Encoding) -> Iterator[str]:
    design, kernel = schedule.design, schedule.kernel
    limits = design.limits
    span_ppm = SPAN_PPM.get(limits.nucleus, 0)
    span_hz = span_ppm * limits.hz_per_ppm
    pulses = [kernel.excitation.pulse, *(block.pulse for block in kernel.refocusing if block.pulse)]
    if span_hz > MOST_DISPLACEMENT * (width := min(pulse.bandwidth_hz for pulse in pulses)):
        effect = f"comes from a slab moved by {span_hz / width:.0%} of its thickness"
        yield (
            f"A pulse is only {width:.0f} Hz wide, so a line {span_ppm:g} ppm from the transmitter "
            f"{effect if design.selective else 'gets under half of the flip angle'}. "
            f"If the coil allows, raise max_b1_ut in --scanner{', or use slaser' * (design.kind == 'press')}."
        )
    if span_hz > 0.5e9 / design.dwell_ns:
        yield f"A line {span_ppm:g} ppm from the transmitter is outside the spectrum. Raise --bandwidth-hz."
    if encoding.encoded[2]:
        yield (
            "The direction of Pulseq's z on a scanner is not confirmed, and this scan encodes it. "
            "Check it once on a phantom."
        )
    if limits.nucleus in NEGATIVE_GAMMA and encoding.encoded.any():
        yield f"{limits.nucleus} precesses the other way, which may mirror the image. Check it on a phantom."
    if encoding.table and (design.voi_mm < design.fov_mm - 0.05).any():
        yield "Less than the table's field of view is excited. A plan holds only if its mask ends there too."
    if design.triggered:
        yield "With a trigger, TR and the scan time are the least: each shot also waits for a heartbeat."
    if schedule.duration_s > 3600:
        yield f"The scan takes {schedule.duration_s / 3600:.1f} hours."
