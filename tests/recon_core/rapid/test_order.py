import numpy as np
import pytest

from recon_core.errors import InputError
from recon_core.rapid.order import ORDERS, partition_lines


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("lines", "factor"), [(16, 8), (24, 8), (15, 3), (8, 8), (6, 1)])
def test_every_line_is_sampled_once(lines, factor, order):
    k = partition_lines(lines, factor, order)
    assert k.shape == (lines // factor, factor)
    assert sorted(k.ravel()) == list(range(-(lines // 2), lines - lines // 2))
    if order == "centric":
        assert (np.abs(k).max(axis=0)[:-1] <= np.abs(k).min(axis=0)[1:]).all()


def test_the_orders_by_example():
    assert partition_lines(8, 4).tolist() == [[-1, -2, -3, -4], [0, 1, 2, 3]]
    assert partition_lines(8, 4, "sequential").tolist() == [[-4, -3, -2, -1], [0, 1, 2, 3]]
    with pytest.raises(InputError, match="divide"):
        partition_lines(8, 3)
