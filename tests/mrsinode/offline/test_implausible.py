"""Values and text that cannot be right are refused or warned of."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest

import mrsinode
from recon_core.errors import InputError
from recon_core.model.header import Exam, Header
from recon_core.model.plausible import doubts, misread
from recon_core.model.volume import Volume
from tests.support.data import real
from tests.support.scans import run_chain, small_brain

STORED = "tests/released/0.1.0"


@pytest.mark.parametrize("name", ["b0", "profile", "sens"])
@pytest.mark.parametrize("mark", [3.4e38, -1.7e308])
def test_a_maps_mark_for_no_value_counts_as_zero(tmp_path, request, name, mark):
    scan, mask = (
        request.config.rootpath / STORED / "scan.h5",
        nibabel.load(request.config.rootpath / STORED / "mask.nii.gz"),
    )
    head, results = np.asarray(mask.dataobj) > 0, []
    for outside in (0, mark):
        values = np.where(head, 3.0, outside)
        values = np.stack([values, values], -1) if name == "sens" else values
        nibabel.save(nibabel.Nifti1Image(values, mask.affine), tmp_path / "map.nii")
        results.append(mrsinode.recon(scan, **{name: tmp_path / "map.nii"}))
    assert np.array_equal(*(result.spectra.data for result in results))
    assert any("taken as unknown" in warning for warning in results[1].warnings)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_spectra_that_are_not_finite_are_no_result():
    scan = small_brain(water=False)
    field = Volume(np.full(scan.mask.data.shape, np.inf, np.float32), scan.mask.affine)
    with pytest.raises(InputError, match="infinite or not numbers"):
        run_chain(scan.header, scan.readouts(), b0=field)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"echo_time_ms": 3.5e7}, "echo time, 3.5e+07 ms"),
        ({"echo_time_ms": -30}, "echo time, -30 ms"),
        ({"repetition_time_ms": 2e6}, "repetition time"),
        ({"echo_time_ms": 30, "repetition_time_ms": 2}, "longer than its repetition time"),
        ({"flip_angle_deg": 900}, "flip angle"),
        ({"field_t": 30000}, "field, 30000 T"),
        ({"nucleus": "31P", "field_t": 3}, "that of 31P at 7.14 T"),
        ({"fov_mm": (0.02, 0.02, 0.02)}, "field of view"),
        ({"parameters": {"WaterEchoTimeMs": 3e4}}, "echo time"),
    ],
)
def test_absurd_header_values_warn_once(changes, said):
    (warning,) = doubts(replace(Header(123.2e6), **changes))
    assert said in warning


def test_every_route_passes_the_warning_on(tmp_path):
    spar = real("philips/press_act.spar").read_text("latin-1")
    (tmp_path / "a.sdat").write_bytes(real("philips/press_act.sdat").read_bytes())
    (tmp_path / "a.spar").write_text(spar + "\necho_time : 35000000\n", "latin-1")
    result = mrsinode.recon(tmp_path / "a.sdat")
    result.save(tmp_path / "out")
    routes = [
        result.warnings,
        mrsinode.info(tmp_path / "a.sdat")["warnings"],
        mrsinode.fit(tmp_path / "out").warnings,
    ]
    for said in (*routes, mrsinode.convert(tmp_path / "a.sdat", tmp_path / "a.h5")):
        assert sum("not plausible" in warning for warning in said) == 1


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("肿瘤", "gbk"), ("脑", "gbk"), ("王^伟", "gbk"), ("腫瘍", "shift_jis"), ("종양", "euc_kr"),
     ("腫瘤", "big5"), ("Иванов", "cp1251"), ("όγκος", "cp1253"), ("Łukasz", "cp1250"), ("Gałka", "cp1250")],
)  # fmt: skip
def test_other_code_pages_are_noticed(text, encoding):
    for taken_as in ("cp1252", "latin-1"):
        garbled = text.encode(encoding).decode(taken_as, "replace")
        assert doubts(Header(123.2e6, exam=Exam(patient_name=garbled)))


def test_western_and_unicode_text_is_not():
    texts = ["Größe", "coração", "Müller^Jürgen", "à gauche", "été", "5 µs, 37 °C, ±2", "Þórður",
             "Hämäläinen", "Määttä", "¹H", "m²", "«été»", "肿瘤", "Иванов", "Łukasz", "Åsa Öberg", "¿Qué?",
             "l’œil", "T2* ½"]  # fmt: skip
    assert [text for text in texts if misread("Text", [text])] == []


def test_label_names_and_study_tables_in_gbk_warn(tmp_path, request):
    stored = request.config.rootpath / STORED
    (tmp_path / "m.nii.gz").write_bytes((stored / "mask.nii.gz").read_bytes())
    (tmp_path / "m.json").write_bytes('{"labels": {"1": "肿瘤"}}'.encode("gbk"))
    assert any(
        "garbled" in text for text in mrsinode.recon(stored / "scan.h5", mask=tmp_path / "m.nii.gz").warnings
    )
    (tmp_path / "s.csv").write_bytes("id,scan,group\na,missing.dat,对照组\n".encode("gbk"))
    assert "garbled" in mrsinode.recon_study(tmp_path / "s.csv", tmp_path / "out").warnings[0]
