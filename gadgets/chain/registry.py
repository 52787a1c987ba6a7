"""Finding a gadget by name. Only the gadgets of a chain are imported."""

from importlib import import_module

from gadgets.chain.gadget import Gadget
from recon_core.errors import InputError

ENTRY_POINTS = "mrsinode.gadgets"
BUILT_IN = {
    "layout": "gadgets.placing.layout:Layout",
    "rings": "gadgets.placing.rings:Rings",
    "partition": "gadgets.placing.partition:Partition",
    "select": "gadgets.preparing.select:Select",
    "oversampling": "gadgets.preparing.oversampling:Oversampling",
    "whiten": "gadgets.preparing.whiten:Whiten",
    "transients": "gadgets.preparing.transients:Transients",
    "collect": "gadgets.preparing.collect:Collect",
    "align": "gadgets.preparing.align:Align",
    "sens": "gadgets.preparing.sens:Sensitivities",
    "ecc": "gadgets.preparing.ecc:EddyCurrents",
    "lipid": "gadgets.methods.lipid:LipidRemoval",
    "csi": "gadgets.methods.csi:Csi",
    "slam": "gadgets.methods.slam.gadgets:Slam",
    "slam-star": "gadgets.methods.slam.gadgets:SlamStar",
    "slim": "gadgets.methods.slam.gadgets:Slim",
    "rapid": "gadgets.methods.rapid:Rapid",
    "echoes": "gadgets.preparing.echoes:EchoCorrection",
    "path-oversampling": "gadgets.preparing.oversampling:PathOversampling",
    "spice": "gadgets.methods.spice:Spice",
    "tikhonov": "gadgets.methods.sparse.gadgets:Tikhonov",
    "sparse": "gadgets.methods.sparse.gadgets:Sparse",
    "hsvd": "gadgets.spectral.hsvd:WaterRemoval",
    "frequency": "gadgets.spectral.corrections:FrequencyReference",
    "phase": "gadgets.spectral.corrections:Phasing",
    "apodise": "gadgets.spectral.corrections:Apodisation",
    "integrals": "gadgets.spectral.integrals:Integrals",
    "fit": "gadgets.quantify.fit:Fit",
}
# A chain starts with these, in this order, when they claim its scan.
AUTOMATIC = (BUILT_IN["rings"], "gadgets.placing.trajectory:AttachTrajectory")
# A chain gains these, in this order, when it has a setting for them.
OPTIONAL = ("hsvd", "frequency", "phase", "apodise", "integrals", "fit")


def find_gadget(name: str, *, modules: bool = True) -> type[Gadget]:
    """A built-in or installed gadget, or with `modules` one given as `module:Class`."""
    target = BUILT_IN.get(name) or (name if modules and ":" in name else _installed(name))
    module, _, attribute = target.partition(":")
    try:
        gadget = getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        if name in BUILT_IN:
            raise
        raise InputError(
            f"The gadget {name!r} cannot be loaded ({error}). Install it, or set PYTHONPATH."
        ) from None
    if not (isinstance(gadget, type) and issubclass(gadget, Gadget) and gadget.name):
        raise InputError(f"{name!r} is not a gadget. Derive it from mrsinode.Gadget and give it a name.")
    return gadget


def _installed(name: str) -> str:
    from importlib.metadata import entry_points

    installed = {point.name: point.value for point in entry_points(group=ENTRY_POINTS)}
    if name not in installed:
        raise InputError(
            f"There is no gadget {name[:40]!r}. Choose from {', '.join([*BUILT_IN, *installed])}."
        )
    return installed[name]
