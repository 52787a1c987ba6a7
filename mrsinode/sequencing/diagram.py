"""A stretch of a sequence as inline SVG: RF, the three gradients and the readout, one under another."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup, escape

from mrsinode.report.plots import COLOURS
from mrsinode.results.preview import ticks
from protocols.pulseq.blocks import Block
from protocols.pulseq.limits import Limits

WIDTH, LEFT, RIGHT, ROW, FOOT = 1100, 110, 1085, 58, 40
PULSE_POINTS = 160
ROWS = ("RF", "x, read", "y, phase", "z, slice", "Readout")


def _traces(blocks: Sequence[Block], readout_us: float) -> list[np.ndarray]:
    """For each row, corners of time in µs and value."""
    rows: list[list[tuple[float, float]]] = [[(0, 0)] for _ in ROWS]
    start = 0
    for block in blocks:
        if pulse := block.pulse:
            b1 = np.abs(pulse.b1_hz) if np.iscomplexobj(pulse.b1_hz) else pulse.b1_hz
            at = np.linspace(0, 1, PULSE_POINTS)
            times = start + block.pulse_at_us + at * pulse.duration_us
            values = np.interp(at, np.linspace(0, 1, len(b1)), b1)
            rows[0] += [(times[0], 0), *zip(times, values, strict=True), (times[-1], 0)]
        for row, values in zip(rows[1:4], block.gradient.T, strict=True):
            row += zip(start + block.corners_us, values, strict=True)
        if block.adc_at_us is not None:
            opens = start + block.adc_at_us
            rows[4] += [(opens, 0), (opens, 1), (opens + readout_us, 1), (opens + readout_us, 0)]
        start += block.duration_us
    return [np.array([*row, (start, 0)]) for row in rows]


def diagram(
    title: str, blocks: Sequence[Block], limits: Limits, readout_us: float, span_us: tuple[float, float]
) -> Markup:
    """Each row is scaled to its own peak within the span, which its label gives."""
    (first, last), bottom = span_us, ROW * len(ROWS)

    def across(time_us: np.ndarray) -> np.ndarray:
        return LEFT + (time_us - first) / (last - first) * (RIGHT - LEFT)

    svg = []
    for tick in ticks(first / 1e3, last / 1e3, 14):
        x = across(tick * 1e3)
        svg.append(f'<path class="rule" d="M{x:.1f} 0V{bottom + 4}"/>')
        svg.append(f'<text class="x" x="{x:.1f}" y="{bottom + 18}">{tick:g}</text>')
    units = [(1e6, "µT"), *[(1e3, "mT/m")] * 3, (0, "")]
    for n, (times, values) in enumerate(trace.T for trace in _traces(blocks, readout_us)):
        inside = (times > first) & (times < last)
        ends = np.interp(span_us, times, values)
        times, values = np.r_[first, times[inside], last], np.r_[ends[0], values[inside], ends[1]]
        peak, zero, (scale, unit) = np.abs(values).max(), ROW * (n + 0.5), units[n]
        ys = zero - 0.44 * ROW * values / (peak or 1)
        path = "L".join(f"{x:.1f} {y:.1f}" for x, y in zip(across(times), ys, strict=True))
        svg.append(
            f'<path class="curve" stroke="{COLOURS[n]}" style="fill:{COLOURS[n]}22" '
            f'd="M{LEFT} {zero}L{path}V{zero}"/>'
        )
        svg.append(f'<text class="y" x="{LEFT - 10}" y="{zero - 7}" font-weight="600">{ROWS[n]}</text>')
        if scale and peak:
            size = f"{peak * scale / limits.gamma_hz_t:.3g} {unit}"
            svg.append(f'<text class="y" x="{LEFT - 10}" y="{zero + 8}">{size}</text>')
    svg.append(f'<text class="x" x="{(LEFT + RIGHT) / 2}" y="{bottom + FOOT - 4}">Time, ms</text>')
    return Markup(
        f'<figure class="wide"><figcaption>{escape(title)}</figcaption><svg class="plot" role="img" '
        f'viewBox="0 0 {WIDTH} {bottom + FOOT}" aria-label="{escape(title)}">{"".join(svg)}</svg></figure>'
    )
