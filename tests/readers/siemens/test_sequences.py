"""What a Siemens readout or transient really is."""

import numpy as np
import pydicom
import pytest

import mrsinode
from mrsinode.cli import main
from tests.support.data import real
from tests.support.scans import error
from tests.support.twix import LAST_IN_MEASUREMENT, PLAIN, Line, Measurement, write_twix
from tests.support.twix_csi import complex_noise

T = np.arange(256) * 5e-4
NAA, CREATINE, WATER = (np.exp((2j * np.pi * hz - 25) * T) for hz in (-326, -200, 0))
PROTON = PLAIN | {
    "sTXSPEC.asNucleusInfo[0].tNucleus": '"1H"',
    "sTXSPEC.asNucleusInfo[0].lFrequency": 123250000,
    "sRXSPEC.alDwellTime[0]": 500000,
    "sSpecPara.lVectorSize": 256,
    "sSpecPara.ucRemoveOversampling": "0x0",
}
SLASER = {"sSpecPara.lAutoRefScanNo": 2, "lAverages": 4, "alTE[0]": 8000, "alTE[1]": 11000, "alTE[2]": 9000}


def scan(folder, name, fids, keys, counter="Ave", keep=None, **options):
    lines = [Line(fid[None] + 0.02 * complex_noise((1, 256), n), {counter: n}) for n, fid in enumerate(fids)]
    lines[-1].mask |= LAST_IN_MEASUREMENT
    protocol = PROTON | {"tSequenceFileName": f'"%CustomerSeq%\\{name}"'} | keys
    return write_twix(folder / "scan.dat", Measurement(protocol, lines[:keep], ended=keep is None), **options)


def fids_of(spectra):
    return spectra.fids[:, 0]


@pytest.mark.parametrize(("version", "counter"), [("ve", "Ave"), ("vb", "Set")])
@pytest.mark.parametrize(("mode", "ends"), [(8, [500, 500, 700, 700]), (2, [500, 500])])
def test_cmrr_slaser_keeps_its_water_out_of_the_spectrum(tmp_path, mode, ends, version, counter):
    water = [level * WATER for level in ends]
    keys = SLASER | {"sSpecPara.lAutoRefScanMode": mode}
    path = scan(tmp_path, "svs_slaserVOI_dkd2", [*water, *[NAA] * 4, *water], keys, counter, version=version)
    result = mrsinode.recon(path, ecc=False)
    assert error(fids_of(result.spectra), NAA[None]) < 0.1 and result.spectra.averages == 4
    assert error(fids_of(result.spectra.water), 500 * WATER[None]) < 1e-3
    assert (result.summary["scan"]["echo_time_ms"], result.summary["status"]) == (28, "complete")
    mrsinode.convert(path, tmp_path / "scan.h5")
    assert error(mrsinode.recon(tmp_path / "scan.h5", ecc=False).spectra.data, result.spectra.data) < 1e-6


def test_the_water_is_where_spec2nii_has_it():
    from unittest.mock import MagicMock

    from spec2nii.Siemens.twix_special_case import slaser_dkd

    from readers.siemens.sequences import Schedule
    from recon_core.model.readout import Flag

    class Twix(dict):
        """As pymapvbvd gives it, by key and by attribute."""

    twix = Twix(hdr={"Meas": {"tSequenceFileName": "svs_slaser_dkd"}})
    keys = {("sSpecPara", "lAutoRefScanMode"): 8, ("sSpecPara", "lAutoRefScanNo"): 3, ("lAverages",): 5}
    twix.hdr = {"MeasYaps": keys}
    theirs = [
        data.ravel().tolist() for data, *_ in slaser_dkd(twix, np.arange(17)[None, None], MagicMock(), [])
    ]
    flags = [Schedule(5, 3, 2).transient(n).flags for n in range(17)]
    assert theirs == [[n for n in range(17) if flags[n] == kind] for kind in (0, Flag.WATER, Flag.DUMMY)]


def test_cmrr_slaser_cut_short_is_never_its_water(tmp_path):
    fids, keys = (
        [*[500 * WATER] * 4, *[NAA] * 4, *[500 * WATER] * 4],
        SLASER | {"sSpecPara.lAutoRefScanMode": 8},
    )
    with pytest.raises(mrsinode.InputError, match="cut short before its signal"):
        mrsinode.recon(scan(tmp_path, "svs_slaser_dkd", fids, keys, keep=4))
    result = mrsinode.recon(scan(tmp_path, "svs_slaser_dkd", fids, keys, keep=6), ecc=False)
    assert error(fids_of(result.spectra), NAA[None]) < 0.1 and result.summary["status"] == "partial"


@pytest.mark.parametrize(
    ("name", "mode", "steps"),
    [("svs_edit_mgs_univ", None, 2), ("svs_edit_mgs_univ", 1, 4), ("smm_svs_herc", 3, 4)],
)
def test_edit_steps_in_the_averages_stay_apart(tmp_path, name, mode, steps):
    wanted = np.array([CREATINE + step * NAA for step in range(steps)])
    path = scan(
        tmp_path, name, np.tile(wanted, (3, 1)), {"sWipMemBlock.alFree[7]": mode, "lAverages": 3 * steps}
    )
    result = mrsinode.recon(path)
    assert error(fids_of(result.spectra), wanted) < 0.1 and result.spectra.averages == 3
    conditions = ["ON", "OFF"] if steps == 2 else list("ABCD")
    assert result.summary["spectra"]["loops"] == {"set": {"tag": "DIM_EDIT", "EditCondition": conditions}}
    assert not any("not all of one kind" in warning or "states" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("name", "counter", "wanted"),
    [
        ("eja_svs_mpress", "Eco", {"contrast": {"tag": "DIM_EDIT", "EditCondition": ["A", "B"]}}),
        ("eja_svs_mpress", "Ide", {"user_4": {"tag": "DIM_EDIT", "EditCondition": ["A", "B"]}}),
        ("svs_multi_te", "Eco", {"contrast": {"tag": "DIM_INDIRECT_0", "EchoTime": [0.03, 0.144]}}),
    ],
)
def test_edit_steps_and_echoes_in_a_loop_of_their_own(tmp_path, name, counter, wanted):
    keys = {"lContrasts": 2, "alTE[0]": 30000, "alTE[1]": 144000}
    result = mrsinode.recon(scan(tmp_path, name, [NAA, CREATINE], keys, counter))
    assert result.summary["spectra"]["loops"] == wanted and not any(
        "several echo" in w for w in result.warnings
    )


def test_a_sequence_of_several_scans_in_one_is_not_averaged(tmp_path):
    result = mrsinode.recon(scan(tmp_path, "smm_svs_herc_hyper", [500 * WATER, NAA, NAA], {"lAverages": 3}))
    assert len(result.spectra.data) == 3 and "none were averaged" in result.warnings[0]


@pytest.mark.parametrize(
    ("fids", "averages", "said"),
    [
        ([NAA] * 6, 4, "has 6 repeats, but its protocol states 4"),
        ([*[NAA] * 39, 500 * WATER], 40, "1 of 40 are far stronger"),
        ([NAA + CREATINE + 9 * WATER, CREATINE + 9 * WATER] * 8, 16, "period of 2"),
        ([NAA + CREATINE, NAA + CREATINE, CREATINE, CREATINE] * 4, 16, "period of 4"),
        ([NAA + 9 * WATER, NAA + 20j * WATER] * 8, 16, None),
        (
            [NAA + size * WATER for size in np.random.default_rng(0).permutation(np.geomspace(1, 30, 32))],
            32,
            None,
        ),
        ([0 * NAA] * 64, 64, None),
    ],
    ids=["surplus", "water", "MEGA", "HERMES", "a phase cycle on residual water", "drifting water", "noise"],
)
def test_repeats_of_an_unknown_sequence(tmp_path, fids, averages, said):
    warnings = mrsinode.recon(scan(tmp_path, "svs_mine", fids, {"lAverages": averages})).warnings
    assert [said in warning for warning in warnings] == [True] * bool(said)


@pytest.mark.parametrize(("lost", "status"), [(300_000, 0), (800_000, 2)])
def test_the_real_press_scan_cut_short_is_never_its_water(tmp_path, capsys, lost, status):
    (tmp_path / "cut.twix").write_bytes(real("siemens/press-ve11-phantom.twix").read_bytes()[:-lost])
    assert main(["recon", tmp_path / "cut.twix", "-o", tmp_path / "out"]) == status
    assert ("cut short before its signal" if status else "partial") in capsys.readouterr().err


def renamed_ima(name, keys):
    """The real IMA as another sequence's. The protocol keeps its length, which its container states."""
    dataset = pydicom.dcmread(real("siemens/press-vd13.IMA"))
    raw = dataset[0x00291120].value
    start = raw.index(b"\n", raw.index(b"### ASCCONV BEGIN")) + 1
    end = raw.index(b"### ASCCONV END")
    text = "".join(
        f"{key} = {value}\n"
        for key, value in (keys | {"tSequenceFileName": f'""%CustomerSeq%\\{name}""'}).items()
    )
    dataset[0x00291120].value = raw[:start] + text.encode().ljust(end - start, b"\n") + raw[end:]
    return dataset


def write_transients(folder, dataset, levels, numbered=True):
    for n, level in enumerate(levels, 1):
        dataset[0x7FE11010].value = np.full(1024, level, "<c8").tobytes()
        dataset.SOPInstanceUID, dataset.InstanceNumber = f"1.2.{n}", n if numbered else None
        dataset.save_as(folder / f"{len(levels) - n if numbered else n}.IMA")


def test_slaser_transients_as_ima(tmp_path):
    dataset = renamed_ima("svs_slaser_dkd", SLASER | {"sSpecPara.lAutoRefScanMode": 8})
    write_transients(tmp_path, dataset, [500, 500, 700, 700, 1, 2, 3, 4, 500, 500, 700, 700])
    result = mrsinode.recon(tmp_path)
    assert fids_of(result.spectra)[:, 0] == pytest.approx([1, 2, 3, 4])
    assert fids_of(result.spectra.water)[:, 0] == pytest.approx([500])
    assert result.summary["scan"]["echo_time_ms"] == mrsinode.info(tmp_path / "1.IMA")["echo_time_ms"] == 28
    (tmp_path / "5.IMA").unlink()
    assert any("Export the whole series" in warning for warning in mrsinode.recon(tmp_path).warnings)


def test_edited_transients_as_ima(tmp_path):
    write_transients(tmp_path, renamed_ima("svs_edit_mgs_univ", {"lAverages": 6}), [1, -1, 2, -2, 3, -3])
    spectra = mrsinode.recon(tmp_path, settings={"collect.average": "repetition"}).spectra
    assert fids_of(spectra)[:, 0] == pytest.approx([2, -2])


def test_transients_without_numbers_follow_their_names_as_people_count(tmp_path):
    write_transients(tmp_path, pydicom.dcmread(real("siemens/press-vd13.IMA")), range(1, 13), numbered=False)
    result = mrsinode.recon(tmp_path)
    assert fids_of(result.spectra)[:, 0] == pytest.approx(range(1, 13))
    assert "state no order" in result.warnings[0]


def test_an_rda_of_slaser_says_that_its_echo_time_is_a_part(tmp_path):
    raw = real("siemens/press-vd13.rda").read_bytes().replace(b"*svs_se", b"svs_slaser_dkd")
    (tmp_path / "a.rda").write_bytes(raw)
    assert any("three parts" in warning for warning in mrsinode.info(tmp_path / "a.rda")["warnings"])
