"""Gadgetron's side of the node: chain XML for its two external modes, and the adapter for `execute`."""

from importlib.resources import files
from typing import Literal


def chain_xml(mode: Literal["connect", "execute"]) -> str:
    """The chain to put in Gadgetron's config folder."""
    return (files(__name__) / f"mrsinode_{mode}.xml").read_text(encoding="utf-8")
