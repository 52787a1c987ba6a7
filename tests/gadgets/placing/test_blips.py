import numpy as np
import pytest

import mrsinode
from tests.support.scans import error
from tests.support.twix import PLAIN, Line, write_twix
from tests.support.twix_csi import GAINS, complex_noise, csi_measurement, encode

SHAPE, POINTS, DWELL_S = (3, 8, 1), 256, 5e-4
VISITS = [[-2, -4], [-1, -3], [0, 2], [1, 3]]


def test_twix_in_centric_order_and_oversampled(tmp_path):
    lines = np.exp(np.outer(2j * np.pi * np.array([-326, -200, -110]) - 15, np.arange(POINTS) * DWELL_S))
    fids = np.random.default_rng(1).uniform(0.2, 1, (*SHAPE, 3)) @ lines
    shots = [
        (
            np.r_[encode(fids, (x - 1, early, 0))[:128], encode(fids, (x - 1, late, 0))[128:]],
            {"Lin": x, "Phs": y},
        )
        for y, (early, late) in enumerate(VISITS)
        for x in range(3)
    ]
    keys = {
        "sSpecPara.lVectorSize": 128,
        "sSpecPara.ucRemoveOversampling": "0x1",
        "sRXSPEC.alDwellTime[0]": 500000,
    }
    for name, own in (("scan", shots), ("reference", [(encode(fids, (0, 0, 0)), {})])):
        readouts = [
            Line(GAINS[:, None] * fid + 1e-3 * complex_noise((2, POINTS), n), counters)
            for n, (fid, counters) in enumerate(own)
        ]
        write_twix(
            tmp_path / f"{name}.dat", csi_measurement(SHAPE, readouts, base=PLAIN | keys), version="vb"
        )
    result = mrsinode.recon(
        tmp_path / "scan.dat",
        method="rapid",
        reference=tmp_path / "reference.dat",
        settings={"partition.order": "centric"},
    )
    got, wanted = result.spectra.data[0], fids[..., ::2]
    assert result.spectra.dwell_s == pytest.approx(2 * DWELL_S)
    assert error(got * np.exp(1j * np.angle(np.vdot(got, wanted))), wanted) < 0.02
