"""Pulseq files, read for the k, time and role of every sample of a scan.

`signature` finds the file, `parsing` reads its `events`, `timeline` plays them and `pathway` follows the
signal through the pulses. `paths`, `shots` and `plan` make of that what each readout is, and `scan` says so
in a scan's readouts.

pypulseq's reader is the tests' reference. It is not used here because it sets no bounds, and because it
takes every pulse of up to 90° for an excitation, which misreads STEAM.
"""
