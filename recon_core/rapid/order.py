"""Which line of k-space each partition of each shot samples."""

from typing import Literal

import numpy as np

from recon_core.errors import InputError

Order = Literal["centric", "sequential"]
ORDERS: tuple[Order, ...] = ("centric", "sequential")


def partition_lines(lines: int, factor: int, order: Order = "centric") -> np.ndarray:
    """k (shots, partitions) along the blip axis, from −(`lines` // 2), for R = `factor`.

    `sequential` is the paper's: each shot steps through R neighbouring lines. In `centric`, the first
    partitions of all shots share the lines nearest the centre, the second ones the next, and so on, so only
    outer lines are late. With an even number of shots, each moves outwards by half that number at every
    blip. With an odd number, the middle shot changes sides.
    """
    if order not in ORDERS:
        raise InputError(f"RAPID-SI has no order {order!r}. Choose {' or '.join(ORDERS)}.")
    if factor < 1 or lines % factor:
        raise InputError(f"R = {factor} must divide the {lines} lines.")
    k = np.arange(lines) - lines // 2
    if order == "sequential":
        return k.reshape(-1, factor)
    return np.sort(k[np.argsort(np.abs(k), kind="stable")].reshape(factor, -1), axis=1).T
