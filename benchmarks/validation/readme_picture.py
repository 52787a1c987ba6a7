"""The README's picture: the demo scan by CSI, and by SLAM* from a sixth of its encodes."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.validation.common import PICTURES, reconstruct
from recon_core.phantoms.presets import demo


def main() -> None:
    scan = demo()
    csi = reconstruct(scan, "csi")
    slam = reconstruct(scan, "slam-star", {"select.central": "6x8"}, mask=scan.mask)
    assert slam.compartments and scan.anatomy
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    head, *panels = figure.subplots(1, 3, width_ratios=[1, 1.8, 1.8])
    head.imshow(scan.anatomy.data[..., 0].T, cmap="gray")
    head.contour(scan.mask.data[..., 0].T == 2, [0.5], colors="tab:orange")
    head.set(title="Simulated slice", xticks=[], yticks=[])
    ppm = slam.ppm(2048)
    shown = (ppm > 0.8) & (ppm < 4.1)
    for axes, label in zip(panels, (1, 2), strict=True):
        mean = csi.data[0][slam.compartments.image == label].mean(axis=0)
        for fid, name, colour in (
            (mean, "CSI, 288 encodes", "0.6"),
            (slam.data[0, label], "SLAM*, 48", "C0"),
        ):
            axes.plot(
                ppm[shown], np.fft.fftshift(np.fft.fft(fid, 2048)).real[shown], colour, lw=1.2, label=name
            )
        axes.set(title=slam.compartments.names[label].capitalize(), xlabel="ppm", xlim=(4.1, 0.8), yticks=[])
        axes.spines[["top", "left", "right"]].set_visible(False)
    panels[1].legend(frameon=False, fontsize=9)
    figure.savefig(PICTURES / "demo.png", dpi=100)


if __name__ == "__main__":
    main()
