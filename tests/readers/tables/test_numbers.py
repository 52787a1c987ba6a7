"""Tables as people type them: each is read right, or refused with its cause."""

import json

import numpy as np
import pytest

import mrsinode
from mrsinode.cli import main
from readers.encode_table import read_encode_table
from readers.text import parse_toml
from recon_core.errors import InputError

K = [[0.5, -1.25, 2], [1, 2.5, -3]]
FID = 100 * np.exp((2j * np.pi * 123.2 * (2.008 - 4.65) - 20) * np.arange(256) * 1e-3 + 0.3j)
CONSTANTS = {"frequency_mhz": 123.2, "dwell_us": 1000, "nucleus": "1H"}


def table(folder, text):
    (folder / "k.csv").write_text(text, "utf-8")
    return read_encode_table(folder / "k.csv")


@pytest.mark.parametrize(
    "text",
    [
        "kx ,ky ,kz\n0.5 ,-1.25 ,2\n1 ,2.5 ,-3",
        "kx ,ky ,kz\n0.5,-1.25,2\n1,2.5,-3",
        "kx,k_y,kz\n0.5,-1.25,2,\n1,2.5,-3,",
        "K z;K-Y;k.x\n2;-1,25;0,5\n-3;2,5;1",
        "kx,ky, kz\n0.5,-1.25, 2\n1,2.5, -3",
        "kx (cycles/FOV)\tky (cycles/FOV)\tkz [1/FOV]\n0,5\t-1,25\t2\n1\t2,5\t-3",
        "kx,,ky,kz\n0.5,,-1.25,2\n1,,2.5,-3",
        ",kx,ky,kz\n0,0.5,-1.25,2\n1,1,2.5,-3",
        '"kx","ky","kz"\n"0,5","-1,25","2"\n"1","2,5","-3"',
        "Plan 3 of the study\n\n;kx;ky;kz;\n;0,5;-1,25;2;\n;;;;\n;1;2,5;-3;",
        "# kz ky kx\n# in cycles per field of view\n\n2 -1.25 0.5\n-3 2.5 1",
        "% kz ky kx\n2 -1.25 0.5\n-3 2.5 1",
        "# columns: kz ky kx\n# matrix 16x16x8\n2 -1.25 0.5\n-3 2.5 1",
        "The third plan of the heart study\n0.5 -1.25 2\n1 2.5 -3",
        "\t0.5\t-1.25\t2\n\t1\t2.5\t-3",
        "kx\t\tky\t\tkz\n\t0.5\t\t-1.25\t\t2\n1\t\t2.5\t\t-3",
        "# kz ky kx\n2 -1.25 0.5\n-3 2.5 1",
        "# made from kx by hand\n0.5, -1.25, 2 # first\n1, 2.5, -3",
    ],
)
def test_encode_tables_are_read_by_their_names(tmp_path, text):
    found = table(tmp_path, text)
    assert found.k.tolist() == K and not found.notes


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("kx,ly,kz\n1,2,3", "'ly' is not understood"),
        ("kx,ky (1/m),kz\n1,2,3", "is not understood"),
        ("kx,,kz\n1,2,3", "'number 2' is not understood"),
        ("x,y,z\n1,2,3", "'x' is not understood"),
        ("kx,ky,k_x\n1,2,3", "kx appears twice"),
        ("# kx(1/m) ky(1/m)\n1 2", "is not understood"),
        ("# step kx\n1 2", "'step' is not understood"),
        ("1\t\t2\n3\t\t4", "Line 1 has an empty cell"),
        ("1\t2\t\n\t3\t4", "Line 2 has an empty cell"),
        *(
            (f"1 2\n{cell} 3", "spreadsheet error")
            for cell in ("####", "#HIÁNYZIK", "#YOK", "#DELING.DOOR.0!")
        ),
        ("1,,3\n4,,6", "line 1 must be a number"),
        ("1;2;3\n4;;6", "line 2 must be a number"),
        ("1,2,3\n,5,6", "line 2 must be a number"),
        ("kx\tky\tkz\n1\t2\t3\n4\t\t6", "Line 3 has 2 values"),
        ("1,2\n#¡DIV/0!,3", "spreadsheet error"),
        ("1,2\n#Н/Д,3", "spreadsheet error"),
        ("1,2\nn/a,n/a\n3,4", "line 2 must be a number"),
        ("1 2 3\n" * 2_700_000, "lines; the limit"),
        ("1 " * 8_000_000, "characters in line 1"),
        ('{"k": [' + "[1]," * 4_000_000 + "[1]]}", "values; the limit"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_not_understood_is_refused(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        table(tmp_path, text)


def test_a_column_beside_all_three_axes_is_named(tmp_path):
    assert table(tmp_path, "kx,ky,kz,averages\n1,2,3,4").notes == (
        "The encode table's column 'averages' was not used.",
    )
    assert "'repeat'" in table(tmp_path, json.dumps({"k": K, "repeat": [2, 2]})).notes[0]


def test_a_comment_that_may_be_names_is_used_or_named(tmp_path):
    assert table(tmp_path, "# ky\n1\n2").k.tolist() == [[0, 1, 0], [0, 2, 0]]
    assert "'kx averages' was not taken" in table(tmp_path, "# kx averages\n1 2").notes[0]
    result = mrsinode.fit(fid_text(tmp_path, "# magnitude phase", "{re} {im}"), **CONSTANTS)
    assert any("read as real and imaginary" in warning for warning in result.warnings)


def fid_text(folder, header, row):
    lines = [row.format(n=n, re=value.real, im=value.imag) for n, value in enumerate(FID)]
    (folder / "fid.csv").write_text("\n".join([header, *lines]), "utf-8")
    return folder / "fid.csv"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("imag,real", "{im},{re}"),
        ("# imag real", "{im} {re}"),
        ("Real part;Imaginary part", "{re};{im}"),
        ("Im(FID),Re(FID),", "{im},{re},"),
        ("", "{re},{im},"),
        ("i,re,im", "{n},{re},{im}"),
        ("index real imag", "{n} {re} {im}"),
    ],
)
def test_a_text_fid_is_read_by_its_names(tmp_path, header, row):
    result = mrsinode.fit(fid_text(tmp_path, header, row), **CONSTANTS)
    assert np.allclose(result.spectra.data.ravel(), FID, atol=1e-4)


@pytest.mark.parametrize(
    ("header", "said"),
    [
        ("magnitude,phase", "named real and imag"),
        ("# time real", "named real and imag"),
        ("#DIV/0!,2", "#DIV/0!"),
    ],
)
def test_the_command_refuses_a_text_fid_that_it_would_misread(tmp_path, capsys, header, said):
    flags = ["--frequency-mhz", "123.2", "--dwell-us", "1000", "--nucleus", "1H"]
    assert main(["fit", fid_text(tmp_path, header, "{re},{im}"), "-o", tmp_path / "out", *flags]) == 2
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    "text", ["a." * 30_000 + "b = 1", "[" + '"a b" . ' * 9 + "c]", "x = {" + "'a'." * 9 + "b=1}"], ids=len
)
def test_a_deeply_dotted_key_is_refused_before_it_is_parsed(text):
    with pytest.raises(InputError, match="dotted parts"):
        parse_toml(text)


def test_dots_in_strings_and_comments_are_no_key():
    uid = "1.2.840.10008.5.1.4.1.1.4.2"
    assert parse_toml(f'# {uid}\na = "{uid}"\nb = """\n{uid}"""') == {"a": uid, "b": uid}
