"""Values and text that cannot be right are refused or warned of."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest

import mrsinode
from mrsinode.offline.identity import Anonymizer
from protocols.mrd.wire import decode_text
from readers.siemens.protocol import _decoded
from readers.text import decode
from recon_core.errors import InputError
from recon_core.model.header import Exam, Header
from recon_core.model.loops import Loop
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


@pytest.mark.parametrize(
    ("text", "code"), [*((name, "shift_jis") for name in ("田中", "鈴木", "中村")), ("林", "big5")]
)
def test_short_names_in_other_code_pages_are_noticed(text, code):
    assert misread("Text", [decode_text(text.encode(code))])


def test_scanners_text_is_windows_1252():
    raw = "Šimon O’Neil".encode("cp1252")
    assert decode_text(raw) == decode(raw) == _decoded(raw.decode("latin-1")) == "Šimon O’Neil"


@pytest.mark.parametrize(
    "steps", [{"EchoTime": [0.03, 144]}, {"EchoTime": [0.03, -0.1]}, {"RxOffset": [0, 1]}]
)
def test_every_step_of_a_loop_is_checked(steps):
    assert not doubts(Header(123.2e6).looping(contrast=Loop(steps={"EchoTime": [0.03, 0.144]})))
    assert len(doubts(Header(123.2e6).looping(contrast=Loop(steps=steps)))) == 1


def test_a_study_folder_names_a_foreign_scan(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/P12345.7").write_bytes(bytes(2000))
    (outcome,) = mrsinode.recon_study(tmp_path / "in", tmp_path / "out").outcomes
    assert "GE P-file" in outcome.message


def test_identified_results_that_an_anonymized_study_keeps_are_named(tmp_path, request):
    (tmp_path / "a.h5").write_bytes((request.config.rootpath / STORED / "scan.h5").read_bytes())
    (tmp_path / "s.csv").write_text("id,scan\none,a.h5\n")
    mrsinode.recon_study(tmp_path / "s.csv", tmp_path / "out")
    (tmp_path / "a.h5").write_bytes(b"damaged")
    study = mrsinode.recon_study(tmp_path / "s.csv", tmp_path / "out", anonymize=True)
    assert any("one still holds earlier results" in warning for warning in study.warnings)


def test_anonymizing_clears_the_sites_own_words():
    exam = Exam(patient_name="Zebedee^Ann", receive_coil="HeadZebedee")
    header = Anonymizer().header(Header(123.2e6, exam=exam).having(sampling="Ann", edit_condition="1970x"))
    assert header.exam.receive_coil == "Head[removed]" and not (header.sampling or header.edit_condition)


def test_several_software_versions_are_one_text():
    assert "[" not in mrsinode.recon(real("dicom/philips-private.dcm"))._run.header.exam.software


def test_western_and_unicode_text_is_not():
    texts = ["Größe", "coração", "Müller^Jürgen", "à gauche", "été", "5 µs, 37 °C, ±2", "Þórður",
             "Hämäläinen", "Määttä", "¹H", "³¹P", "¹³C", "²³Na", "Šimon O’Neil", "1º",
             "m²", "«été»", "肿瘤", "Иванов", "Łukasz", "Åsa Öberg", "¿Qué?",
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
