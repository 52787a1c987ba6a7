"""The README's picture: the demo's fitted map of tCho/tNAA by CSI, and its tumour by SLIM."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

from benchmarks.validation.common import PICTURES
from mrsinode.demo.page import LACTATE_PPM, PEAKS_PPM
from mrsinode.demo.reconstructions import reconstructions
from mrsinode.demo.scan import TUMOUR, demo_scan
from mrsinode.offline.simulation import write_simulation
from mrsinode.report.fits import COLOURS, fit_plot
from mrsinode.report.pictures import views


def main() -> None:
    scan = demo_scan()
    with TemporaryDirectory() as folder:
        write_simulation(scan, Path(folder))
        slim, csi = (plan.run(Path(folder))._run for plan in reconstructions(scan.grid.shape)[:2])
        slim.settle()
        csi.settle()
    assert slim.spectra and slim.fit and scan.anatomy
    figure = Figure(figsize=(7.2, 4.5), layout="constrained")
    head, axes = figure.subplots(1, 2, width_ratios=[1, 1.25])

    view, box = views(scan.grid)[0], (0, 1, 1, 0)
    head.imshow(view.sample(scan.anatomy, 0, 384), cmap="gray", extent=box)
    ratio = view.stack(csi.maps["tCho_over_tNAA"].values)[0]
    shown = head.imshow(ratio, cmap="inferno", vmin=0, alpha=0.85, extent=box, interpolation="nearest")
    head.set(title="tCho / tNAA, fitted in CSI", xticks=[], yticks=[], xlim=(0.1, 0.86))
    for x, letter in zip((0.03, 0.92), view.edges[:2], strict=True):
        head.text(x, 0.03, letter, color="white", transform=head.transAxes)
    figure.colorbar(shown, head.inset_axes((0, -0.06, 1, 0.04)), orientation="horizontal")

    curves = fit_plot(slim.spectra, slim.fit, (0, TUMOUR), "").curves
    for (name, (ppm, values)), colour in zip(curves.items(), COLOURS, strict=True):
        axes.plot(ppm, values, colour, lw=2.2 if name == "Data" else 1.1, label=name.partition(",")[0])
    ppm, data = curves["Data"]
    for name, place in (PEAKS_PPM | LACTATE_PPM).items():
        axes.text(place, data[np.abs(ppm - place) < 0.06].max() + 0.02 * data.max(), name, ha="center")
    axes.set(title="The tumour, by SLIM", xlabel="Chemical shift, ppm", xlim=(4.2, 0.2), yticks=[])
    axes.margins(y=0.08)
    axes.spines[["top", "left", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(PICTURES / "demo.png", dpi=110)


if __name__ == "__main__":
    main()
