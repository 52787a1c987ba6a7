"""Maps and masks as PNG inside SVG: at true aspect, with direction letters, as a radiologist views them."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup, escape
from PIL import Image

from mrsinode.report.places import tissue_first
from mrsinode.results.preview import strongest
from recon_core.errors import InputError
from recon_core.model.geometry import AXIS_NAMES, Grid, lattice, voxel_centres
from recon_core.model.picture import Picture
from recon_core.model.spectra import Compartments
from recon_core.model.volume import Volume

# The LPS directions of the screen's right and bottom in sagittal, coronal and transverse views.
SCREENS = np.array([[[0, 1, 0], [0, 0, -1]], [[1, 0, 0], [0, 0, -1]], [[1, 0, 0], [0, 1, 0]]])
SEQUENTIAL = ("#0a0c24", "#3b1a6e", "#8a2b7c", "#d6495f", "#f9964a", "#fdf3b0")
DIVERGING = ("#17498f", "#6ba7d1", "#f6f6f4", "#e98a68", "#9c1428")
LABEL_COLOURS = ("#38b6ff", "#ff8a3d", "#35d39b", "#ff6fb5", "#f5d63d", "#a98bff", "#ff5a5a", "#a6e35a")
LEVELS = 127
WHITE_PERCENTILE = 99.5  # of the anatomy in a plane
SIDE, MARGIN = 300, 26  # the longer side of a section and the room for its letters, in SVG units


def letters(direction: np.ndarray) -> str:
    """Anatomical letters for an LPS unit vector, the largest component first."""
    order = np.argsort(-np.abs(direction), kind="stable")
    return "".join(("LPS" if direction[i] > 0 else "RAI")[i] for i in order if abs(direction[i]) > 0.25)


@dataclass(frozen=True, eq=False)
class View:
    """The grid axes that run through, down and across the screen, and the sign of the last two."""

    grid: Grid
    normal: int
    down: int
    across: int
    signs: tuple[int, int]

    @classmethod
    def along(cls, grid: Grid, normal: int) -> "View":
        right, bottom = SCREENS[np.argmax(np.abs(grid.axes[normal]))] @ grid.axes.T
        a, b = (axis for axis in range(3) if axis != normal)
        across, down = (a, b) if abs(right[a] * bottom[b]) >= abs(right[b] * bottom[a]) else (b, a)
        signs = (-1 if bottom[down] < 0 else 1, -1 if right[across] < 0 else 1)
        return cls(grid, normal, down, across, signs)

    @property
    def size_mm(self) -> tuple[float, float]:
        """Width and height."""
        return float(self.grid.fov_mm[self.across]), float(self.grid.fov_mm[self.down])

    @property
    def edges(self) -> tuple[str, str, str, str]:
        """The letters at the left, right, top and bottom."""
        bottom, right = self.grid.axes[[self.down, self.across]] * np.array(self.signs)[:, None]
        return letters(-right), letters(right), letters(-bottom), letters(bottom)

    def stack(self, values: np.ndarray) -> np.ndarray:
        """Values on the grid as (planes, rows, columns)."""
        turned = values.reshape(self.grid.shape).transpose(self.normal, self.down, self.across)
        return turned[:, :: self.signs[0], :: self.signs[1]]

    def sample(self, volume: Volume, plane: int, pixels: int) -> np.ndarray | None:
        """A volume's magnitude in one plane, `pixels` along the longer side; None where it lies elsewhere."""
        columns, rows = (max(1, round(pixels * mm / max(self.size_mm))) for mm in self.size_mm)
        u = np.full((rows * columns, 3), voxel_centres(self.grid.shape[self.normal])[plane])
        u[:, [self.down, self.across]] = lattice([voxel_centres(rows), voxel_centres(columns)]) * self.signs
        try:
            values = volume.at(self.grid, u)
        except InputError:
            return None
        return np.nan_to_num(np.abs(values.reshape(rows, columns, -1)[..., 0]), posinf=0)


def views(grid: Grid) -> list[View]:
    """Three views of a 3D grid, or the one that shows all of any other. The first has the fewest planes."""
    normals = sorted((2, 1, 0), key=lambda axis: grid.shape[axis])
    return [View.along(grid, normal) for normal in normals[: 3 if min(grid.shape) > 1 else 1]]


def _rgb(colours: tuple[str, ...]) -> np.ndarray:
    return np.array([list(bytes.fromhex(colour[1:])) for colour in colours])


def png(pixels: np.ndarray, palette: np.ndarray | None = None) -> str:
    """A data address for grey, RGB or RGBA pixels from 0 to 255, or for indices into an RGBA palette."""
    buffer, image = io.BytesIO(), Image.fromarray(np.ascontiguousarray(pixels, np.uint8))
    if palette is not None:
        image.putpalette(palette.astype(np.uint8).tobytes(), "RGBA")
    image.save(buffer, "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class Scale:
    """The colours of a map. Values that are not finite are left clear, for the hatching to show."""

    low: float
    high: float
    colours: tuple[str, ...]
    unit: str
    gaps: bool
    empty: bool

    @classmethod
    def of(cls, picture: Picture) -> "Scale":
        finite = picture.values[np.isfinite(picture.values)].astype(float)
        low, high = float(finite.min(initial=0)), float(finite.max(initial=0))
        rest = picture.unit, finite.size < picture.values.size, not finite.size
        if picture.signed:
            high = max(-low, high) or 1.0
            return cls(-high, high, DIVERGING, *rest)
        return cls(low, high if high > low else 1.0, SEQUENTIAL, *rest)

    def paint(self, values: np.ndarray) -> str:
        stops = np.linspace(1, LEVELS, len(self.colours))
        palette = [np.interp(np.arange(LEVELS + 1), stops, c) for c in _rgb(self.colours).T]
        levels = np.rint(np.interp(values, (self.low, self.high), (1, LEVELS)))
        alpha = 255 * (np.arange(LEVELS + 1) > 0)
        return png(np.where(np.isfinite(values), levels, 0), np.stack([*palette, alpha], axis=-1))

    def bar(self) -> Markup:
        colours = Markup('<span>{:g}<i style="background:linear-gradient(90deg,{})"></i>{:g} {}</span>')
        low, high = (float(f"{value:.3g}") for value in (self.low, self.high))
        unit = "" if self.unit == "ratio" else self.unit
        return Markup('<div class="bar">{}{}</div>').format(
            "" if self.empty else colours.format(low, ",".join(self.colours), high, unit),
            Markup('<span><i class="gap"></i>flagged or missing</span>') if self.gaps else "",
        )


def backdrop(view: View, anatomy: Volume | None, plane: int, pixels: int = 200) -> str:
    """The anatomy in one plane, or an empty string."""
    values = None if anatomy is None else view.sample(anatomy, plane, pixels)
    if values is None:
        return ""
    white = np.percentile(values, WHITE_PERCENTILE) or values.max() or 1
    return png(np.clip(values / white, 0, 1) * 255)


def _outline(labels: np.ndarray) -> str:
    """A path along the edges between labels, in voxel units."""
    upright = np.argwhere(labels[:, 1:] != labels[:, :-1]).tolist()
    level = np.argwhere(labels[1:] != labels[:-1]).tolist()
    return "".join([*(f"M{c + 1} {r}v1" for r, c in upright), *(f"M{c} {r + 1}h1" for r, c in level)])


def section(
    view: View,
    image: str,
    under: str = "",
    labels: np.ndarray | None = None,
    extra: str = "",
    hatch: bool = True,
) -> Markup:
    """One plane. `extra` is SVG in voxel units, with the origin at the top left.

    With `hatch`, the image is a map: it fades over the anatomy, and hatching shows where it is clear.
    """
    width, height = (SIDE * mm / max(view.size_mm) for mm in view.size_mm)
    columns, rows = view.grid.shape[view.across], view.grid.shape[view.down]
    box = f'width="{columns}" height="{rows}" preserveAspectRatio="none"'
    layers = f'<rect class="ground" width="{columns}" height="{rows}"/>'
    if under:
        layers += f'<image class="under" {box} href="{under}"/>'
    voxels = f'<image class="voxels" {box} href="{image}"/>'
    if hatch:
        gaps = f'<rect width="{width:.1f}" height="{height:.1f}" fill="url(#hatch)"/>'
        gaps = f'<svg {box} viewBox="0 0 {width:.1f} {height:.1f}">{gaps}</svg>'
        voxels = f'<g class="layer">{gaps}{voxels}</g>'
    layers += voxels
    if labels is not None:
        path = _outline(labels)
        layers += f'<path class="halo" d="{path}"/><path class="edge" d="{path}"/>'
    gap = MARGIN / 2
    places = (-gap, height / 2), (width + gap, height / 2), (width / 2, -gap), (width / 2, height + gap)
    left, right, top, bottom = (
        f'<text x="{x:.1f}" y="{y:.1f}">{text}</text>'
        for (x, y), text in zip(places, view.edges, strict=True)
    )
    marks = f'<g class="sides">{left}{right}</g>{top}{bottom}'
    full = width + 2 * MARGIN
    return Markup(
        f'<svg class="section" role="img" width="{full:.0f}" '
        f'viewBox="{-MARGIN} {-MARGIN} {full:.1f} {height + 2 * MARGIN:.1f}">'
        f'<g transform="scale({width / columns:.6g} {height / rows:.6g})">{layers}{extra}</g>{marks}</svg>'
    )


def _placed(view: View, plane: int, svg: Markup) -> Markup:
    planes = view.grid.shape[view.normal]
    where = f"{AXIS_NAMES[view.normal]} {plane} of 0–{planes - 1} · " if planes > 1 else ""
    return Markup("<div>{}<small>{}{:.4g} × {:.4g} mm</small></div>").format(svg, where, *view.size_mm)


def _figure(title: str, sections: list[Markup], key: Markup) -> Markup:
    return Markup(
        '<figure class="{}"><figcaption>{}</figcaption><div class="sections">{}</div>{}</figure>'
    ).format("wide" if len(sections) > 1 else "", title, Markup().join(sections), key)


def picture_figure(
    picture: Picture, anatomy: Volume | None = None, small: bool = False, scale: Scale | None = None
) -> Markup:
    """Sections of a map through one voxel, over the anatomy, with its own scale unless one is given.

    A `small` one has one section.
    """
    scale, sections = scale or Scale.of(picture), []
    through = picture.through or np.unravel_index(strongest(picture.values), picture.grid.shape)
    for view in views(picture.grid)[: 1 if small else None]:
        plane = int(through[view.normal])
        labels = None if picture.outline is None else view.stack(picture.outline)[plane]
        image = scale.paint(view.stack(picture.values)[plane])
        under = backdrop(view, anatomy, plane, 160)
        sections.append(_placed(view, plane, section(view, image, under, labels)))
    return _figure(picture.title, sections, scale.bar())


def mask_figure(parts: Compartments, anatomy: Volume | None) -> Markup:
    """The labels as they were used, over the anatomy, in the planes that show most of the smallest one."""
    image = parts.image.reshape(parts.grid.shape)
    counts = {label: int(np.count_nonzero(image == label)) for label in parts.labels}
    named = [label for label in parts.labels if label != 0]
    colours = {label: LABEL_COLOURS[i % len(LABEL_COLOURS)] for i, label in enumerate(named)}
    smallest = image == min(named, key=lambda label: counts[label] or image.size, default=0)
    sections, covered = [], False
    for view in views(parts.grid):
        plane = int(view.stack(smallest).sum(axis=(1, 2)).argmax())
        labels, under = view.stack(image)[plane], backdrop(view, anatomy, plane)
        pixels = np.zeros((*labels.shape, 4))
        for label, colour in colours.items():
            pixels[labels == label] = (*_rgb((colour,))[0], 80 if under else 255)
        sections.append(_placed(view, plane, section(view, png(pixels), under, labels, hatch=False)))
        covered |= bool(under)
    # A compartment without a name is called by its label, which need not be said twice.
    key = "".join(
        f'<span><i style="background:{colours.get(label, "#20262d")}"></i>{escape(name)} '
        f"<small>({f'label {label}, ' * (name != f'label {label}')}{counts[label]} voxels)</small></span>"
        for label, name in ((parts.labels[c], parts.names[c]) for c in tissue_first(parts))
    )
    title = "Mask on the anatomy" if covered else "Mask"
    if anatomy is not None and not covered:
        title += " (the anatomy does not reach these planes)"
    return _figure(title, sections, Markup(f'<div class="legend">{key}</div>'))
