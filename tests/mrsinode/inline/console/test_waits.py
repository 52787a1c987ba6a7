"""What the page is told of work that gets no core. The test sets the clock and the processes' times."""

import os
import subprocess
import sys
from collections import Counter

import pytest

from mrsinode.inline.console import waits
from mrsinode.inline.console.waits import NODE, OTHERS, Busy, Waits
from tests.support.examination import until

WAITING = "Waiting for a free processor core: the forecast, the image. "


@pytest.mark.parametrize(
    ("since", "job_s", "node_s", "later_s", "text"),
    [
        (99, 0.1, 0.1, 2, WAITING + OTHERS),
        (99, 0.1, 1.9, 2, WAITING + NODE),
        (99, 1.8, 1.9, 2, ""),  # it has a core
        (101.5, 0.1, 0.1, 2, ""),  # it has only just been asked for
        (99, 0.1, 0.1, 60, ""),  # nobody was looking, so the times are of long ago
    ],
)
def test_it_names_the_jobs_and_who_has_the_cores(monkeypatch, since, job_s, node_s, later_s, text):
    now, times = [100.0], Counter()
    monkeypatch.setattr(waits, "monotonic", lambda: now[0])
    monkeypatch.setattr(waits, "processor_s", times.__getitem__)
    monkeypatch.setattr(waits, "_wants_core", lambda _: True)
    watch, busy = Waits(), [Busy(-1, ("the forecast", "the image", "the forecast"), since)]
    assert watch.text(busy) == ""
    now[0] += later_s
    times.update({-1: job_s, os.getpid(): node_s})
    assert watch.text(busy) == watch.text(busy) == text
    assert watch.text([]) == ""


def test_a_process_that_sleeps_does_not_want_a_core():
    assert waits._wants_core(os.getpid())
    with subprocess.Popen(
        [sys.executable, "-Sc", "import os; os.read(0, 1)"], stdin=subprocess.PIPE
    ) as asleep:
        until(lambda: not waits._wants_core(asleep.pid))
