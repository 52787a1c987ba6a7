"""The round trip of the validation, with our own integrator and real pulses in MRzeroCore's place."""

import numpy as np

from benchmarks.validation.sequences import round_trip, scanner
from benchmarks.validation.sequences.bloch import Pathways, Played, wanted_pathway


def test_sources_come_back_in_their_places_and_not_with_a_flipped_axis(tmp_path):
    placement, fov_mm = round_trip.PLACEMENTS[2], np.array([240, 200, 30])
    flags = "fid --nucleus 31P --matrix 6x5 --fov-mm 240x200x30 --samples 128 --noise-readouts 2"
    sequence = round_trip.written(tmp_path, flags)
    played, spins = Played(sequence), round_trip.sources(placement, "31P", fov_mm)
    first, signal = played.shots[0], 0
    pathway, times_s = wanted_pathway(first), np.arange(128) / 4000
    for position_m, hz in zip(
        1e-3 * round_trip.SOURCES * fov_mm, spins.ppm * scanner.MHZ["31P"], strict=False
    ):
        pathways = Pathways(first, position_m[:, None], hz)
        areas = np.array([pathways.area(pathway, shot) for shot in played.shots]) - pathways.area(pathway)
        turns = np.add.outer(areas @ position_m, hz * times_s).reshape(-1, 1)
        signal = signal + pathways.profiles(pathway).prod() * np.exp(2j * np.pi * turns)
    scan = scanner.write_scan(sequence.with_suffix(".dat"), sequence, signal, placement, "31P", 0.02)

    mm, ppm, _, degrees = round_trip.errors(round_trip.recon(scan, "31P"), spins, placement)
    assert mm < 4 and ppm < 0.02 and degrees < 10  # a voxel is 40 mm
    flipped = round_trip.recon(scan, "31P", "--set", "layout.flip=phase")
    assert round_trip.errors(flipped, spins, placement)[0] > 40
