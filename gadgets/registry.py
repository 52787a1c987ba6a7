"""Finding a gadget by name. Only the gadgets of a chain are imported."""

from importlib import import_module

from gadgets.base import Gadget
from recon_core.errors import InputError

ENTRY_POINTS = "mrsinode.gadgets"
BUILT_IN = {
    "layout": "gadgets.layout:Layout",
    "rings": "gadgets.rings:Rings",
    "partition": "gadgets.partition:Partition",
    "select": "gadgets.select:Select",
    "oversampling": "gadgets.oversampling:Oversampling",
    "whiten": "gadgets.whiten:Whiten",
    "collect": "gadgets.collect:Collect",
    "align": "gadgets.align:Align",
    "sens": "gadgets.sens:Sensitivities",
    "ecc": "gadgets.ecc:EddyCurrents",
    "csi": "gadgets.csi:Csi",
    "slam": "gadgets.slam:Slam",
    "slam-star": "gadgets.slam:SlamStar",
    "slim": "gadgets.slam:Slim",
    "rapid": "gadgets.rapid:Rapid",
    "echoes": "gadgets.echoes:EchoCorrection",
    "spice": "gadgets.spice:Spice",
    "tikhonov": "gadgets.sparse:Tikhonov",
    "sparse": "gadgets.sparse:Sparse",
    "hsvd": "gadgets.hsvd:WaterRemoval",
    "frequency": "gadgets.corrections:FrequencyReference",
    "phase": "gadgets.corrections:Phasing",
    "apodise": "gadgets.corrections:Apodisation",
    "integrals": "gadgets.integrals:Integrals",
    "fit": "gadgets.fit:Fit",
}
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
