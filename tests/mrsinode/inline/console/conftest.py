import pytest

from mrsinode.inline.console.workers import Worker


@pytest.fixture(scope="module", autouse=True)
def usual_priority():
    """At the lowest, the console's workers would wait for the tests that run beside these."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Worker, "stands_back", False)
        yield
