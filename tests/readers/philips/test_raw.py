import struct
from contextlib import suppress

import nibabel
import numpy as np
import pytest

import mrsinode
from readers.philips.raw.packed import unpack
from readers.scans import open_scan
from recon_core.errors import InputError
from tests.support.philips_raw import SIN, SPECTRO, plain_unpack, write_set


def rows():
    rng = np.random.default_rng(0)
    fields = [{"control": 16}, {"control": 29}, {"mix": 1}] + [
        {"e1": n % 4, "e2": n // 4, "r": 5000 * n - 30000, "m": n % 4, "sign": n % 2} for n in range(12)
    ]
    return [{"data": rng.integers(-900, 900, (2, 40, 2)) @ [1, 1j], **row} for row in fields]


def read(path):
    with open_scan(path) as source:
        return source.header, [(readout, readout.data) for readout in source.readouts()]


def test_known_block():
    block = bytes.fromhex("10000800 00000000 7fff8038 00000004")
    assert unpack([(block, 16)]).tolist() == [6, -2, 254, -250]


def test_random_bits_decode_as_the_plain_rule():
    rng = np.random.default_rng(1)
    counts = rng.integers(1, 200, 200).tolist()
    blocks = [(struct.pack("<HHI", 4 * n, 4 * n + 8, 0) + rng.bytes(4 * n + 8), 4 * n) for n in counts]
    expected = np.concatenate([plain_unpack(*block) for block in blocks]).astype(np.int32)
    assert np.array_equal(unpack(blocks), expected)


@pytest.mark.parametrize(("form", "old"), [(0, False), (4, False), (6, False), (0, True)])
def test_corrections(tmp_path, monkeypatch, form, old):
    monkeypatch.setattr("readers.philips.raw.samples.BATCH_BYTES", 2000)
    gains = "".join(f" {n + 1} 0 {c}: pda_ampl_factors : {c} {n}\n" for c in (1, 2) for n in range(12))
    given = rows()
    header, got = read(write_set(tmp_path, given, SPECTRO + old * (" 1 0 0: enable_pda : 1\n" + gains), form))
    del given[1]
    for row, (_, data) in zip(given, got, strict=True):
        value = row["data"] / 2
        if old:
            value = (row["data"] - given[0]["data"].mean(1)[:, None]) * [[1 + 3j], [2 + 3j]]
        value *= np.exp(-1j * np.pi * row.get("r", 0) / 32767 * (1 + 0.01 * np.arange(40)))
        value *= (-1j) ** row.get("m", 0)
        np.testing.assert_allclose(data, value[:, :: -1 if row.get("sign") else 1], atol=5e-3)
    assert [readout.role for readout, _ in got[:3]] == ["noise", "water", "signal"]
    assert got[-1][0].k.tolist() == [[1, 1, 0]]
    assert got[-1][0].placement[:6] == (-7, 1.5, 3, 1, 0, 0)
    assert (header.matrix, header.fov_mm) == ((4, 3, 1), (40, 37.5, 15))
    assert sum("Not confirmed" in note for note in header.notes) == 1


def test_imaging_converts_in_order_given_a_frequency(tmp_path):
    path = write_set(tmp_path, rows(), SIN)
    with pytest.raises(InputError, match="frequency"):
        mrsinode.convert(path, tmp_path / "a.h5")
    mrsinode.convert(tmp_path / "scan.LAB", tmp_path / "a.h5", frequency_mhz=127.7)
    header, got = read(tmp_path / "a.h5")
    assert header.parameters["ScanKind"] == "imaging"
    assert np.array_equal([data for _, data in got], [data for _, data in read(path)[1]])


def test_companion_spar(tmp_path):
    (tmp_path / "scan_raw_act.SPAR").write_text(
        "synthesizer_frequency : 51700000\nnucleus : 31P\nsamples : 40\nrows : 1\n"
    )
    header, _ = read(write_set(tmp_path, rows()))
    assert (header.frequency_hz, header.nucleus) == (51.7e6, "31P")


def test_refusals_and_truncation(tmp_path):
    with pytest.raises(InputError, match="format 5"):
        read(write_set(tmp_path, rows(), form=5))
    path = write_set(tmp_path, rows())
    path.write_bytes(path.read_bytes()[:-20])
    header, got = read(path)
    assert (header.parameters["Partial"], len(got)) == (1, 13)
    (tmp_path / "scan.sin").unlink()
    with pytest.raises(InputError, match=r"(?i)\.sin"):
        read(path)


@pytest.mark.parametrize("name", ["scan.raw", "scan.LAB", "scan.sin"])
def test_damage_is_refused_or_gives_finite_samples(tmp_path, name):
    path, rng = write_set(tmp_path, rows()), np.random.default_rng(2)
    whole = (tmp_path / name).read_bytes()
    for trial in range(100):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[rng.integers(len(whole), size=5)] = rng.integers(256, size=5)
        (tmp_path / name).write_bytes(damaged[: None if trial % 4 else rng.integers(len(whole))].tobytes())
        with suppress(InputError):
            assert all(np.isfinite(data).all() for _, data in read(path)[1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_sin_as_people_save_it(tmp_path, encoding):
    path = write_set(tmp_path, rows())
    header, got = read(path)
    text = (SPECTRO + " 01 00 00: scan_name : é\n").upper().replace(".", ",").replace("\n", "\r\n")
    (tmp_path / "scan.sin").write_bytes(text.encode(encoding))
    again, regot = read(path)
    assert again == header
    assert np.array_equal(regot[-1][1], got[-1][1])


def test_recon_puts_a_peak_on_its_side_and_in_its_voxel(tmp_path):
    fid = np.exp(-2j * np.pi * 5 * np.arange(40) / 40) * [[9000], [4000j]]
    given = [
        {"e1": x, "e2": y, "data": np.round(fid * np.exp(-2j * np.pi * ((x - 2) * 3 / 8 - (y - 1) / 3)))}
        for x in range(4)
        for y in range(3)
    ]
    mrsinode.recon(write_set(tmp_path, given), frequency_mhz=127.7).save(tmp_path / "out")
    spectra = np.abs(np.fft.fft(np.asarray(nibabel.load(tmp_path / "out/spectra.nii").dataobj).conj()))
    assert np.unravel_index(spectra.argmax(), spectra.shape) == (3, 0, 0, 35)


def test_fixed_dc_block_longer_than_its_label(tmp_path):
    path = write_set(tmp_path, rows())
    expected = [data for _, data in read(path)[1]]
    labels, raw = tmp_path / "scan.LAB", path.read_bytes()
    labels.write_bytes(struct.pack("<II6xHB4xB42x", 16, 24, 0x7F01, 18, 2) + labels.read_bytes())
    path.write_bytes(raw[:512] + bytes(56) + raw[512:])
    assert np.array_equal([data for _, data in read(path)[1]], expected)


def test_oversampling_goes_and_rows_stay_apart(tmp_path):
    fid = np.round(np.exp(-2j * np.pi * 3 * np.arange(40) / 40) * [[9000], [4000j]])
    path = write_set(tmp_path, [{"data": fid}, {"data": fid}])
    lab, sin = (next(tmp_path.glob(pattern)) for pattern in ("*.[lL][aA][bB]", "*.[sS][iI][nN]"))
    labels = np.fromfile(lab, "<u2").reshape(-1, 32)
    labels[np.flatnonzero((labels[:, 7] == 0x7F01) & (labels[:, 8] & 255 == 0))[1], 18] = 1
    labels.tofile(lab)
    lines = [line for line in sin.read_text().splitlines() if "_encoding_numbers" not in line]
    sin.write_text("\n".join([*lines, " 01 00 00: output_resolutions : 10 1 1"]))
    spectra = mrsinode.recon(path, frequency_mhz=127.7, nucleus="1H").spectra
    assert spectra.data.shape == (2, 1, 1, 1, 10) and np.abs(np.fft.fft(spectra.fids[0, 0])).argmax() == 7
