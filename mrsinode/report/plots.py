"""Curves as inline SVG."""

import numpy as np
from markupsafe import Markup, escape

from mrsinode.report.panels import Plot
from mrsinode.results.preview import ticks

COLOURS = ("#0b6aa8", "#d55e00", "#00906a", "#b8569a", "#c28a00", "#3fa7dc", "#6a4fc4", "#59636e")
WIDTH, HEIGHT = 540, 270
LEFT, RIGHT, TOP, BOTTOM = 66, 526, 10, 226
MAX_POINTS = 1600


def _thinned(y: np.ndarray) -> np.ndarray:
    """Indices that keep the lowest and highest point of each short run, so that no peak is lost."""
    if len(y) <= MAX_POINTS:
        return np.arange(len(y))
    run = -(-2 * len(y) // MAX_POINTS)
    runs = np.pad(np.nan_to_num(y), (0, -len(y) % run), "edge").reshape(-1, run)
    starts = np.arange(len(runs)) * run
    return np.unique(np.r_[0, starts + runs.argmin(axis=1), starts + runs.argmax(axis=1), len(y) - 1])


def _limits(arrays: list[np.ndarray], margin: float) -> tuple[float, float]:
    values = np.concatenate([np.zeros(0), *arrays])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    flat = high - low <= 1e-4 * abs(high)
    pad = (abs(high) * 0.1 or 1.0) if flat else (high - low) * margin
    return low - pad, high + pad


def _path(xs: np.ndarray, ys: np.ndarray, markers: bool) -> str:
    """Lines break at values that are not finite."""
    good = np.isfinite(xs) & np.isfinite(ys)
    joined = np.r_[False, good[:-1]][: len(good)] & (not markers)
    points = zip(xs[good].tolist(), ys[good].tolist(), joined[good].tolist(), strict=True)
    return "".join(f"L{x:.1f} {y:.1f}" if join else f"M{x:.1f} {y:.1f}h0" for x, y, join in points)


def _rules(low: float, high: float, start: float, end: float, bottom: int) -> str:
    svg = []
    for tick in ticks(low, high, 9):
        at = f"{start + (tick - low) / (high - low) * (end - start):.1f}"
        svg.append(f'<path class="rule" d="M{at} {TOP}V{bottom + 4}"/>')
        svg.append(f'<text class="x" x="{at}" y="{bottom + 18}">{tick:g}</text>')
    return "".join(svg)


def shift_rules(low_ppm: float, high_ppm: float, bottom: int = BOTTOM) -> str:
    """The upright lines and the numbers of an axis of chemical shift."""
    return _rules(float(low_ppm), float(high_ppm), RIGHT, LEFT, bottom)


def plot_figure(plot: Plot, colours: tuple[str, ...] = COLOURS) -> Markup:
    """A figure with a title, axes and, for several curves, a legend."""
    curves = []
    for x, y in plot.curves.values():
        x, y = np.asarray(x, float).ravel(), np.asarray(y, float).ravel()
        curves.append((x, np.log10(np.where(y > 0, y, np.nan)) if plot.log_y else y))
    x0, x1 = _limits([x for x, _ in curves], 0.05 if plot.markers else 0)
    y0, y1 = _limits([y for _, y in curves], 0.05)
    y1 += 0.05 * (y1 - y0) * bool(plot.peaks)
    start, end = (RIGHT, LEFT) if plot.x_label.rstrip(")] ").endswith("ppm") else (LEFT, RIGHT)

    def across(x: np.ndarray) -> np.ndarray:
        return start + (x - x0) / (x1 - x0) * (end - start)

    def up(y: np.ndarray) -> np.ndarray:
        return BOTTOM - (y - y0) / (y1 - y0) * (BOTTOM - TOP)

    svg = [f'<svg class="plot" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(plot.title)}">']
    svg.append(f'<g class="shifts">{_rules(x0, x1, start, end, BOTTOM)}</g>')
    levels = ticks(y0, y1)
    if plot.log_y:
        levels = levels[levels % 1 == 0] if y1 - y0 > 2.5 else np.log10(ticks(10**y0, 10**y1))
    svg.append('<g class="levels">')
    for tick in levels:
        at, value = f"{up(tick):.1f}", 10**tick if plot.log_y else tick
        svg.append(f'<path class="rule" d="M{LEFT - 4} {at}H{RIGHT}"/>')
        svg.append(f'<text class="y" x="{LEFT - 7}" y="{at}">{value:g}</text>')
    svg.append(f'</g><path class="axis" d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}"/>')
    legend = []
    for i, (name, (x, y)) in enumerate(zip(plot.curves, curves, strict=True)):
        keep = np.arange(len(y)) if plot.markers else _thinned(y)
        colour, path = colours[i % len(colours)], _path(across(x[keep]), up(y[keep]), plot.markers)
        svg.append(f'<path class="{"dots" if plot.markers else "curve"}" stroke="{colour}" d="{path}"/>')
        legend.append(f'<span><i style="background:{colour}"></i>{escape(name)}</span>')
    for name, place in plot.peaks.items():
        x, y = curves[0]
        top = y[np.abs(x - place) <= 0.015 * (x1 - x0)].max(initial=y0)
        svg.append(
            f'<text class="x" x="{across(np.array(place)):.1f}" y="{up(top) - 6:.1f}">{escape(name)}</text>'
        )
    svg.append(f'<text class="x" x="{(LEFT + RIGHT) / 2}" y="{HEIGHT - 6}">{escape(plot.x_label)}</text>')
    svg.append(
        f'<text class="x" transform="translate(11 {(TOP + BOTTOM) / 2}) rotate(-90)">'
        f"{escape(plot.y_label)}</text></svg>"
    )
    key = f'<div class="legend">{"".join(legend)}</div>' if len(legend) > 1 else ""
    return Markup(f"<figure><figcaption>{escape(plot.title)}</figcaption>{''.join(svg)}{key}</figure>")
