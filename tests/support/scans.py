"""Small simulated scans, and running readouts through a chain without files."""

from dataclasses import replace
from functools import cache

import numpy as np

from gadgets.chain.config import Config
from gadgets.chain.flow import Chain
from gadgets.chain.inputs import Inputs
from gadgets.chain.run import Run
from recon_core.model.geometry import Grid
from recon_core.model.readout import Flag
from recon_core.phantoms.brain import brain_phantom
from recon_core.phantoms.hardware import EddyCurrents
from recon_core.phantoms.phantom import oblique_axes, refine
from recon_core.phantoms.sampling import full_encodes
from recon_core.phantoms.simulation import simulate

GRID = Grid((12, 14, 1), np.array([168.0, 196, 15]), np.array([7.0, -11, 23]), oblique_axes(-14, 9, 21))


@cache
def small_brain(channels=4, water=True, eddy=False, noise_sd=0.5, b0_hz=0.0):
    phantom = brain_phantom(refine(GRID, 3), seed=3, heterogeneity=0.05, b0_hz=b0_hz, lipid=0.3)
    return simulate(
        phantom,
        GRID.shape,
        points=128,
        dwell_s=1e-3,
        channels=channels,
        noise_sd=noise_sd,
        water_k=full_encodes(GRID.shape) if water else None,
        eddy=EddyCurrents() if eddy else None,
    )


def run_chain(header, readouts, method=None, settings=None, **inputs):
    """The finished run; its result is `.spectra`."""
    run = Run(header, Inputs(**inputs))
    chain = Chain(Config().choosing(method).setting(settings or {}), run)
    for readout in readouts:
        chain.push(readout)
    chain.finish()
    return run


def unflagged(readouts):
    """The readouts as a converter gives them: none is flagged as the last."""
    last = Flag.LAST_IN_MEASUREMENT | Flag.LAST_IN_SLICE
    return [replace(readout, flags=readout.flags & ~last) for readout in readouts]


def error(got, wanted):
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted)
