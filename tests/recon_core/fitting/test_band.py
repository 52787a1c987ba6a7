import numpy as np
import pytest

from recon_core.fitting.band import decays


@pytest.mark.parametrize("rates", [[], [-9 + 70j, -30 - 400j]])
def test_decays_are_exponentials_for_any_number_of_rates(rates):
    """Water removal asks for none when no line that it found is water."""
    expected = np.exp(np.outer(rates, 1e-3 * np.arange(50)))
    np.testing.assert_allclose(decays(np.array(rates, complex), 50, 1e-3), expected, atol=1e-6)
