"""The parts of a linear-combination fit: as curves, as a stacked figure, and packed for `browser.js`."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from mrsinode.report.plots import COLOURS, LEFT, RIGHT, TOP, WIDTH, shift_rules
from recon_core.model.fitted import FitParts

ROW, ROOM, FOOT = 12, 150, 44  # SVG units: for each label, for all peaks together, and for the axis
STEPS = 250  # to the tallest component. One that stays under a step is not drawn.
FINE_STEPS = 1000  # to the tallest of fit, baseline and residual
BITS = 2  # that a packed value takes, on a generous average
UNDRAWN = (
    "Too small in this fit to draw: {}. "
    "That does not show absence: noise, or an overlapping component, can hide a signal."
)


def levelled(parts: FitParts, index: tuple[int, int]) -> np.ndarray | None:
    """The fit, baseline and residual, or None where there is no fit.

    The baseline's constant and slope are free, and mostly make up for the FID's first point. So its
    least-squares line is taken out of it and of the fit.
    """
    baseline, components = parts.baseline[index].astype(float), parts.components[index]
    if not all(np.isfinite(own).all() for own in (baseline, components, parts.residual[index])):
        return None
    baseline -= np.polyval(np.polyfit(parts.ppm, baseline, 1), parts.ppm)
    return np.stack([components.sum(axis=0) + baseline, baseline, parts.residual[index]])


def _visible(components: np.ndarray) -> np.ndarray:
    heights = np.abs(components).max(axis=-1)
    return np.flatnonzero(heights > heights.max() / STEPS)


def _bottom(parts: FitParts) -> int:
    return TOP + ROW * len(parts.names) + ROOM


def _stack(parts: FitParts, components: np.ndarray, visible: np.ndarray) -> str:
    """Each curve has the room that it needs, so none crosses another. `drawStack` does the same."""
    curves = components[visible].astype(float)
    highs, lows = curves.max(axis=-1, initial=0), curves.min(axis=-1, initial=0)
    scale = (_bottom(parts) - TOP - ROW * len(visible)) / ((highs - lows).sum() or 1)
    xs, floor, svg = np.linspace(RIGHT, LEFT, len(parts.ppm)), TOP - ROW / 2, []
    for n, curve, high, low in zip(visible, curves, highs, lows, strict=True):
        zero, colour = floor + ROW + high * scale, COLOURS[n % len(COLOURS)]
        floor, ys = zero - low * scale, np.round(zero - curve * scale, 1)
        bends = np.r_[True, np.abs(np.diff(ys, 2)) > 0.05, True]
        path = "L".join(f"{x:.1f} {y:g}" for x, y in zip(xs[bends].tolist(), ys[bends].tolist(), strict=True))
        svg.append(f'<path class="curve" stroke="{colour}" d="M{path}"/>')
        name = escape(parts.names[n])
        svg.append(f'<text class="y" x="{LEFT - 5}" y="{zero:.1f}" style="fill:{colour}">{name}</text>')
    return "".join(svg)


def stack_figure(parts: FitParts, index: tuple[int, int] | None = None) -> Markup:
    """The components of one fit, one under another. Without an index, the frame that the script fills."""
    bottom, stack, undrawn = _bottom(parts), "", ""
    if index is not None:
        visible = _visible(parts.components[index])
        stack = _stack(parts, parts.components[index], visible)
        undrawn = ", ".join(name for n, name in enumerate(parts.names) if n not in visible)
    return Markup(
        '<figure class="components"><figcaption>Components, on one scale</figcaption>'
        f'<svg class="plot" viewBox="0 0 {WIDTH} {bottom + FOOT}" role="img" aria-label="Components">'
        f'{shift_rules(parts.ppm[0], parts.ppm[-1], bottom)}<path class="axis" d="M{LEFT} {bottom}H{RIGHT}"/>'
        f'<g class="stack">{stack}</g>'
        f'<text class="x" x="{(LEFT + RIGHT) / 2}" y="{bottom + FOOT - 6}">Chemical shift, ppm</text></svg>'
        f'<p class="note undrawn">{escape(UNDRAWN.format(undrawn)) if undrawn else ""}</p></figure>'
    )


def coded(values: np.ndarray) -> str:
    """Integers in base64, as the signed exponential-Golomb codes of their differences.

    A difference d becomes 2d + 1, or −2d if it is negative. That is written in binary, after one zero for
    each digit but the first. So a flat stretch takes one bit a value.
    """
    steps = np.diff(values.astype(np.int64).ravel(), prepend=0)
    codes = np.where(steps < 0, -2 * steps, 2 * steps + 1)
    digits = np.frexp(codes)[1]
    ends = np.cumsum(2 * digits - 1)
    bits = np.zeros(ends[-1], np.uint8)
    for place in range(digits.max()):
        bits[ends[(codes >> place) & 1 == 1] - 1 - place] = 1
    return base64.b64encode(np.packbits(bits).tobytes()).decode()


def usual_bytes(parts: FitParts) -> int:
    """Of one packed fit."""
    return (len(parts.names) + 3) * len(parts.ppm) * BITS // 8


def _packed_fit(parts: FitParts, index: tuple[int, int]) -> list[Any] | None:
    """The units of `levelled` and of the components, which of those are visible, and all their values."""
    if (curves := levelled(parts, index)) is None:
        return None
    components = parts.components[index]
    visible = _visible(components)
    units = [
        float(f"{np.abs(own).max() / steps:.4g}") or 1.0
        for own, steps in ((curves, FINE_STEPS), (components, STEPS))
    ]
    values = np.concatenate([curves / units[0], components[visible] / units[1]])
    return [*units, visible.tolist(), coded(np.rint(values))]


def packed(parts: FitParts, frames: Sequence[int], voxels: Sequence[int]) -> dict[str, Any]:
    return {
        "names": parts.names,
        "undrawn": UNDRAWN,
        "bins": len(parts.ppm),
        "colours": COLOURS,
        "row": ROW,
        "bottom": _bottom(parts),
        "shifts": shift_rules(parts.ppm[0], parts.ppm[-1]),
        "fits": [_packed_fit(parts, (frame, voxel)) for frame in frames for voxel in voxels],
    }
