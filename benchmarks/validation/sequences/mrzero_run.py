"""Runs in MRzeroCore's own interpreter: `mrzero_run.py SEQUENCE.seq SPINS.npz SIGNAL.npy`."""

import sys
from importlib import import_module

import numpy as np


def main() -> None:
    torch, peer = import_module("torch"), import_module("MRzeroCore")
    job = dict(np.load(sys.argv[2]))
    sequence, signal = peer.Sequence.import_file(sys.argv[1]), 0
    for repetition in sequence:
        if repetition.pulse.angle > 1.01 * np.pi:  # it takes an adiabatic pulse's integral for its flip angle
            repetition.pulse.angle = torch.tensor(np.pi)
    for water in (True, False):
        chosen = job["water"] == water
        if not water:  # its pulses have no bandwidth, so suppression would saturate the metabolites too
            for repetition in sequence:
                if repetition.pulse.duration > 0.01 and not repetition.pulse.off_res:
                    repetition.pulse.angle = torch.zeros(())
        if not chosen.any():
            continue
        own = {key: job[key][chosen].astype(np.float32) for key in ("pos", "PD", "B0")}
        own |= {key: float(job[key]) for key in ("T1", "T2", "T2dash")}
        data = peer.CustomVoxelPhantom(
            **own, D=0.0, voxel_size=float(job["size_m"]), voxel_shape="box"
        ).build()
        data.coil_sens = torch.tensor(job["coils"][:, chosen], dtype=torch.cfloat)
        graph = peer.compute_graph(sequence, data, 50, 1e-4)
        signal = signal + peer.execute_graph(graph, sequence, data, 1e-3, 1e-3, print_progress=False).numpy()
    np.save(sys.argv[3], signal)


if __name__ == "__main__":
    main()
