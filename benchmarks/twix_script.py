"""What a user would write with pymapvbvd and numpy: `python -m benchmarks.twix_script SCAN OUT.npy`.

It reads, removes oversampling, whitens, transforms and combines by WSVD, in single precision and with batched
linear algebra. It writes one array, and neither DICOM nor a report nor a checksum.
"""

import contextlib
import io
import sys

import mapvbvd
import numpy as np


def reconstruct(scan: str) -> np.ndarray:
    """FIDs (x, y, time)."""
    twix = mapvbvd.mapVBVD(scan, quiet=True)
    twix = twix[-1] if isinstance(twix, list) else twix
    for part in (twix.image, twix.noise):
        part.flagRemoveOS, part.squeeze = False, True
    data, noise = twix.image[""].T, twix.noise.unsorted()  # (Seg, Lin, channel, time), (time, channel, line)
    quarter = data.shape[-1] // 4
    data = np.fft.fft(data)
    data = np.fft.ifft(np.concatenate([data[..., :quarter], data[..., -quarter:]], axis=-1)) / 2
    covariance = np.cov(np.moveaxis(noise, 1, 0).reshape(noise.shape[1], -1))
    data = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.complex64) @ data
    data = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(data, (0, 1)), axes=(0, 1)), (0, 1))
    vectors = np.linalg.eigh(data @ data.conj().swapaxes(-1, -2))[1][..., -1]
    return (vectors.conj()[..., None, :] @ data)[..., 0, :]


if __name__ == "__main__":
    with contextlib.redirect_stderr(io.StringIO()):  # progress bars
        np.save(sys.argv[2], reconstruct(sys.argv[1]))
