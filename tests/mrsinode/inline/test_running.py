import pytest

from mrsinode.inline.running import Pace
from recon_core.model.header import Header


@pytest.mark.parametrize(
    ("readouts", "period_s", "cost_s", "has_room"),
    [
        (1, 1.5, 0.0, False),  # the period is not known yet
        (250, 1.5, 0.5, True),
        (250, 0.3, 0.5, False),
        (100, 0.3, 0.5, True),  # it is far from its end
        (256, 1.5, 0.5, False),  # that may have been the last
        (300, 0.001, 0.0, False),
    ],
)
def test_a_snapshot_is_made_only_if_it_ends_before_the_scan_can(readouts, period_s, cost_s, has_room):
    pace = Pace()
    for n in range(readouts):
        pace.count(1000 + n * period_s)
    pace.cost_s = cost_s
    assert pace.has_room(Header(123e6, (16, 16, 1))) == has_room
