import numpy  # noqa: F401 (it loads a BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from recon_core.parallel import serial_blas


def threads():
    return min(own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas")


def test_blas_is_serial_until_the_last_user_leaves():
    with threadpool_limits(2, "blas"):
        with serial_blas():
            with serial_blas():
                assert threads() == 1
            assert threads() == 1
        assert threads() == 2
