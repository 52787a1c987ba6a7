import numpy as np
import pypulseq as pp
import pytest

import mrsinode

SHORT = {"samples": 32, "dummies": 0, "noise_readouts": 0}


class Played:
    """A written file as pypulseq reads it."""

    def __init__(self, made, path):
        self.made = made
        limits = pp.Opts(rf_dead_time=100e-6, rf_ringdown_time=60e-6, adc_dead_time=20e-6)
        self.seq = pp.Sequence(limits)
        self.seq.read(str(path), detect_rf_use="minor 4" in made.text or None)
        self.definitions = self.seq.definitions
        self.blocks = [self.seq.get_block(n) for n in self.seq.block_events]
        self.starts = np.r_[0, np.cumsum([block.block_duration for block in self.blocks])][:-1]
        self.labels = self.seq.evaluate_labels(evolution="adc")
        self.pulses = [(start, b) for start, b in zip(self.starts, self.blocks, strict=True) if b.rf]

    def k(self):
        """(readouts, samples, 3) in cycles per FOV along read, phase and slice."""
        k, _, self.excited_s, _, sampled_s = self.seq.calculate_kspace()
        self.sampled_s = sampled_s.reshape(len(self.labels["LIN"]), -1)
        return k.T.reshape(*self.sampled_s.shape, 3) * self.definitions["FOV"] * (1, -1, -1)


@pytest.fixture
def play(tmp_path):
    def written(kind, **options):
        made = mrsinode.sequence(kind, **SHORT | options)
        (tmp_path / "played.seq").write_text(made.text)
        return Played(made, tmp_path / "played.seq")

    return written
