import numpy as np
import pytest

from recon_core.subspace import layout
from recon_core.subspace.layout import read_samples, write_samples


@pytest.mark.parametrize("order", ["C", "F"])
def test_samples_are_read_and_written_in_any_order_of_memory(order, monkeypatch):
    monkeypatch.setattr(layout, "BLOCK", 30)
    data = np.arange(60.0).reshape(4, 3, 5).copy(order)
    samples = np.random.default_rng(0).permutation(20).reshape(5, 4)
    values = read_samples(data, samples)
    assert np.array_equal(values, data[samples // 5, :, samples % 5].mT)
    again = np.zeros_like(data)
    write_samples(again, samples, values)
    assert np.array_equal(again, data)
