"""The files that `mrsinode sequence` writes, read back."""

import numpy as np
import pytest

import mrsinode
from readers.scans import open_scan
from readers.source import ReadOptions
from tests.support import pulseq as q

COMMON = {"fov_mm": "240x180x40", "samples": 128, "dummies": 1, "noise_readouts": 1}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("press", {"matrix": "4x3", "te_ms": 40, "water_central": "2x2", "water_tr_ms": 900}),
        ("slaser", {"matrix": "2x2", "averages": 2, "pulseq_format": "1.4"}),
        ("fid", {"matrix": "2x4", "rapid": 2, "nucleus": "31P"}),
    ],
)
def test_k_timing_and_roles_come_back(kind, options, tmp_path):
    made = mrsinode.sequence(kind, **COMMON | options)
    (seq := tmp_path / "a.seq").write_text(made.text)
    shots = [shot for shot in made.schedule.shots() if shot.labels]
    keys = {"sTXSPEC.asNucleusInfo[0].lFrequency": 49894693, "sTXSPEC.asNucleusInfo[0].tNucleus": '"31P"'}
    scan = q.write_scan(
        tmp_path / "a.dat",
        made.signature,
        [np.ones((1, 128))] * len(shots),
        keys=keys if kind == "fid" else {},
    )
    with open_scan(scan, ReadOptions(seq=seq)) as source:
        header, readouts = source.header, list(source.readouts())
    k = np.vstack([readout.k for readout in readouts if readout.role == "signal"])
    assert {tuple(row) for row in k.tolist() if not np.any(np.mod(row, 1))} == set(
        map(tuple, made.k.tolist())
    )
    assert (header.localisation, header.fov_mm, header.partial) == (kind, (240, 180, 40), False)
    assert header.echo_time_ms == pytest.approx(made.te_ms, abs=0.002)
    assert header.repetition_time_ms == made.tr_ms
    assert header.water_repetition_time_ms == options.get("water_tr_ms")
    assert {r.role for r in readouts} == {"noise", "signal", "reference" if kind == "fid" else "water"}
    assert not header.notes
    if kind == "fid":
        with pytest.raises(mrsinode.InputError, match="for 31P, but the scan was tuned to 1H"):
            mrsinode.info(q.write_scan(scan, made.signature, [np.ones((1, 128))]), seq=seq)


def test_a_centric_rapid_scan_puts_its_sources_in_place(tmp_path):
    """With three shots, the middle one changes sides at its blip. k and the times are pypulseq's."""
    made = mrsinode.sequence("fid", **COMMON, matrix="2x6", rapid=2, suppression_hz=0, references=1)
    (seq := tmp_path / "a.seq").write_text(made.text)
    sources = [(60, -45, 0, 2.0, 3), (-60, 75, 0, 3.2, 1)]
    scan = q.write_scan(tmp_path / "a.dat", made.signature, q.signals(q.loaded(seq), sources))
    spectra = mrsinode.recon(scan, seq=seq, method="rapid").spectra
    (first, large), (second, small) = (q.found(spectra, ppm) for ppm in (2.0, 3.2))
    assert np.allclose([first, second], np.array(sources)[:, :3], atol=0.1)
    assert abs(large / small) == pytest.approx(3, rel=0.02)
