import contextlib
import subprocess

import nibabel as nib
import numpy as np
import pytest

import mrsinode
from readers.scans import open_scan
from recon_core.errors import InputError
from tests.support.data import real, tool
from tests.support.philips_list import write_list, write_sdat, write_spar

FLAGS = {"frequency_mhz": 127.7, "nucleus": "1H", "dwell_us": 500}


def noise(*shape):
    return np.random.default_rng(1).normal(size=(*shape, 2)) @ [1, 1j]


def spectra(scan, folder, **options):
    mrsinode.recon(scan, **options).save(folder / "out", overwrite=True)
    image = nib.load(folder / "out" / "spectra.nii", mmap=False)
    return np.asarray(image.dataobj).conj(), image.affine


def encoded(image, axes=(0, 1), sens=None, step=1):
    """Vectors by the scanner's plain FFT, with position 0 at index N // 2."""
    coils = image[..., None, :] * (1 if sens is None else sens[..., None])
    k = np.fft.fftn(np.fft.ifftshift(coils, axes), axes=axes)
    for x, y, z, c in np.ndindex(k.shape[:4]):
        kx, ky, kz = ((i + n // 2) % n - n // 2 for i, n in zip((x, y, z), k.shape, strict=False))
        if ky % step == 0:
            third = {"kz": kz} if 2 in axes else {"loca": z}
            yield "STD", dict(kx=kx, ky=ky // step, chan=3 * c, **third), k[x, y, z, c]


def assert_proportional(found, truth):
    scale = np.vdot(truth, found) / np.vdot(truth, truth)
    assert found.shape == truth.shape and scale.real > 0
    assert np.linalg.norm(found - scale.real * truth) < 1e-4 * np.linalg.norm(found)


def test_real_press_agrees_with_spec2nii(tmp_path):
    spar, sdat = real("philips/press_act.spar"), real("philips/press_act.sdat")
    subprocess.run([tool("spec2nii"), "philips", sdat, spar, "-f", "peer", "-o", tmp_path], check=True)
    peer = nib.load(tmp_path / "peer.nii.gz")
    data, affine = spectra(spar, tmp_path, ecc=False)
    truth = np.asarray(peer.dataobj).conj().ravel()
    np.testing.assert_allclose(data.ravel(), truth, atol=1e-5 * abs(truth).max())
    np.testing.assert_allclose(affine, peer.affine, atol=1e-3)
    with open_scan(sdat) as source:
        assert [r.role for r in source.readouts()] == ["water", "signal"]


@pytest.mark.parametrize(
    ("shape", "axes"), [((4, 5, 1), (0, 1)), ((6, 1, 1), (0, 1)), ((4, 3, 3), (0, 1)), ((3, 4, 2), (0, 1, 2))]
)
def test_raw_and_exported_csi_give_the_same_voxels(tmp_path, shape, axes):
    image = noise(*shape, 64)
    write_spar(tmp_path / "A.SPAR", shape, 64)
    exported, affine = spectra(write_sdat(tmp_path / "a.sdat", image), tmp_path)
    np.testing.assert_allclose(exported, image, atol=1e-4)
    np.testing.assert_allclose(affine[:3, 0], [-8.138, -5.438, -2.049], atol=1e-3)
    np.testing.assert_allclose(affine @ [*(np.array(shape) - 1) / 2, 1], [-3.5, 7, 11, 1], atol=1e-3)
    vectors = [("REJ", {}, 1e3 * noise(64)), *encoded(image, axes)]
    raw, raw_affine = spectra(write_list(tmp_path / "a.list", vectors), tmp_path)
    assert_proportional(raw, image)
    np.testing.assert_allclose(raw_affine, affine, atol=1e-3)


def test_sense_unfolds(tmp_path):
    image, sens = noise(4, 6, 1, 64), noise(4, 6, 1, 4)
    write_spar(tmp_path / "a.spar", (4, 6, 1), 64)
    affine = spectra(write_sdat(tmp_path / "a.sdat", image), tmp_path)[1]
    nib.save(nib.Nifti1Image(sens.astype("c8"), affine), tmp_path / "sens.nii")
    info = {"Y-resolution": 6, "Y-direction SENSE factor": "2,0"}
    scan = write_list(tmp_path / "a.list", encoded(image, sens=sens, step=2), info)
    found = spectra(scan, tmp_path, sens=tmp_path / "sens.nii")[0]
    assert abs(np.vdot(found, image)) > 0.999 * np.linalg.norm(found) * np.linalg.norm(image)


def test_duplicates_are_averaged_and_constants_are_never_guessed(tmp_path):
    fids = noise(2, 64)
    scan = write_list(tmp_path / "a.list", [("STD", {}, fid) for fid in fids])
    assert_proportional(spectra(scan, tmp_path, **FLAGS)[0].ravel(), fids.mean(0))
    assert mrsinode.info(scan)
    for name in FLAGS:
        for use in (mrsinode.recon, lambda *a, **k: mrsinode.convert(*a, tmp_path / "a.h5", **k)):
            with pytest.raises(InputError, match=name.replace("_", "-")):
                use(scan, **{**FLAGS, name: None})


def test_transients_are_repetitions(tmp_path):
    write_sdat(tmp_path / "a.sdat", noise(3, 1, 1, 64))
    data = spectra(write_spar(tmp_path / "a.spar", (1, 1, 1), 64, rows=3), tmp_path)[0]
    np.testing.assert_allclose(data.squeeze().T, noise(3, 64), atol=1e-5)


def test_real_index_and_its_faults(tmp_path):
    scan, text = tmp_path / "a.list", real("philips/svs-index-only.list").read_bytes()
    scan.write_bytes(text)
    with pytest.raises(InputError, match=r"a\.data is missing"):
        open_scan(scan)
    for size, said in ((19_005_440, "noise channels"), (10**7, "partial"), (2 * 10**7, "omit rows")):
        with (tmp_path / "A.DATA").open("wb") as file:
            file.truncate(size)
        with open_scan(scan) as source:
            roles = [r.role for r in source.readouts()]
            assert said in " ".join(source.header.notes)
            assert said == "partial" or (roles.count("signal"), roles.count("water")) == (544, 4)
    scan.write_bytes(text.replace(b"kx    ky    kz", b"ky    kz    n.a."))
    with pytest.raises(InputError, match="imaging"):
        open_scan(scan)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_text_as_saved(tmp_path, encoding):
    spar = write_spar(tmp_path / "a.spar", (1, 1, 1), 64)
    scan = write_list(tmp_path / "a.list", [(kind, {}, noise(64)) for kind in ("NOI", "STD")])
    for path in (spar, scan):
        path.write_text(path.read_text("utf-8").upper().replace(".0", ",0"), encoding, newline="\r\n")
    with open_scan(scan) as source:
        assert source.header.exam.patient_name == "MÜLLER"
        assert [(r.role, r.dwell_s) for r in source.readouts()] == [("noise", 5e-4), ("signal", 5e-4)]


@pytest.mark.parametrize("suffix", [".list", ".data", ".spar", ".sdat"])
def test_damage_is_read_or_refused(tmp_path, suffix):
    image, rng = noise(2, 3, 2, 8), np.random.default_rng(2)
    write_spar(tmp_path / "a.spar", (2, 3, 2), 8)
    write_sdat(tmp_path / "a.sdat", image)
    write_list(tmp_path / "a.list", encoded(image), {"X-resolution": 2, "X_range": "-1 0"})
    path, read = tmp_path / f"a{suffix}", 0
    whole = path.read_bytes()
    for _ in range(150):
        at = rng.integers(len(whole))
        junk = [b"", b"-", b"9" * 12, b"9" * 30, b"e300", b"\n", rng.bytes(1)][rng.integers(7)]
        path.write_bytes(whole[:at] + (junk + whole[at + 1 :] if junk else b""))
        with contextlib.suppress(InputError), open_scan(path) as source:
            assert sum(r.data.size for r in source.readouts()) <= image.size
            read += 1
    assert 0 < read < 150


def test_second_mix_corrects_eddy_currents_across_gapped_channels(tmp_path):
    t = np.arange(256) / 2000
    fid, eddy = np.exp((-2j * np.pi * 340 - 20) * t), np.exp(2j * np.exp(-30 * t))
    vectors = [("NOI", {"chan": c}, row) for c, row in zip((0, 2, 7), noise(3, 256), strict=True)]
    for mix, signal in ((1, 1e5 * np.exp(-20 * t)), (0, 1e3 * fid)):
        vectors += [("STD", {"mix": mix, "chan": c}, g * signal * eddy) for c, g in ((7, 1j), (2, 0.5))]
    found = spectra(write_list(tmp_path / "a.list", vectors), tmp_path, **FLAGS)[0].ravel()
    assert abs(np.vdot(found, fid)) > 0.999 * np.linalg.norm(found) * np.linalg.norm(fid)
