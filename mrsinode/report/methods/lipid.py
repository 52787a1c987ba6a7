"""The section on lipid removal: the lipid band in the tissue, before and after."""

from gadgets.methods.lipid import LIPID_PPM, LipidMaps
from mrsinode.report.panels import Panel
from recon_core.model.picture import Picture


def panels(found: LipidMaps) -> list[Panel]:
    text = (
        f"In the tissue, the signal from {LIPID_PPM[0]:g} to {LIPID_PPM[1]:g} ppm fell by a factor of "
        f"{found.reduction:.1f}. What remains includes noise, lactate and the tissue's own lipid. Voxels "
        "in and beside the scalp lose signal of every kind. Each map has its own scale."
    )
    maps = {"Lipid band before": found.before, "Lipid band after": found.after}
    return [Panel("Lipid removal", text, [Picture(name, own, found.grid) for name, own in maps.items()])]
