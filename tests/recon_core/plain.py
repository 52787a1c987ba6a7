"""The conventions written out plainly, sharing no code with the kernels."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

OBLIQUE = Rotation.from_euler("xyz", [17, -24, 38], degrees=True).as_matrix()


def noise(*shape, seed=0):
    """Complex Gaussian noise of unit variance."""
    rng = np.random.default_rng([seed, *shape])
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def steps(*sizes):
    return np.array(list(itertools.product(*(range(-(n // 2), n - n // 2) for n in sizes))), float)


def dft(k, shape, sens=None):
    """E with rows ordered by encode, then coil."""
    u = (np.array(list(np.ndindex(*shape))) - (np.array(shape) - 1) / 2) / shape
    fourier = np.exp(-2j * np.pi * k @ u.T)
    return fourier if sens is None else np.array([row * coil for row in fourier for coil in sens.T])


def assert_close(actual, expected, tolerance=1e-5):
    """The same shape, and no error above `tolerance` of the largest expected value."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())
