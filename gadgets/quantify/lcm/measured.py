"""Reading a metabolite-nulled scan as the macromolecules of a basis."""

from pathlib import Path

import numpy as np

from gadgets.chain.config import Config
from gadgets.chain.flow import Chain
from gadgets.chain.run import Run
from readers.scans import blaming, open_scan
from recon_core.errors import InputError
from recon_core.lcm.nulled import Measured, macromolecules_of


def read_macromolecules(path: Path) -> Measured:
    with open_scan(path) as source, blaming(path):
        header = source.header
        if header.nucleus != "1H" or header.matrix != (1, 1, 1):
            raise InputError("Macromolecules must be a single ¹H voxel. Give a metabolite-nulled spectrum.")
        chain = Chain(Config("csi"), Run(header))
        for readout in source.readouts():
            chain.push(readout)
        spectra = chain.finish()
        fid = np.mean(spectra.fids[:, 0], axis=0)
        element = macromolecules_of(fid, spectra.dwell_s, spectra.frequency_hz, spectra.centre_ppm)
    return Measured(element, spectra.frequency_hz * 1e-6, header.echo_time_ms)
