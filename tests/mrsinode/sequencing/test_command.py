"""The command's files, defaults and refusals."""

import hashlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mrsinode
from mrsinode.cli import main
from mrsinode.sequencing.position import orientation, rotation_deg
from protocols.pulseq.checks import check
from protocols.pulseq.limits import Limits, Scanner
from readers.scanner import read_scanner
from readers.siemens.protocol import slice_axes
from recon_core.model.geometry import Grid

MANUAL = (Path(__file__).parents[3] / "docs" / "sequences.md").read_text("utf-8")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(["sequence", *shlex.split(line)])


def test_the_file_is_signed_repeatable_and_kept(capsys):
    line = "fid --matrix 4 --nucleus 31P --tr-ms 812,5 -o 'out/<b> 1.seq'"
    assert run(line) == 0
    written = Path("out/<b> 1.seq").read_bytes()
    body, signature = written.split(b"\n[SIGNATURE]")
    assert hashlib.md5(body).hexdigest().encode() == signature.split()[-1] and b"TR 0.8125" in body
    page = Path("out/<b> 1.html").read_text("utf-8")
    assert (
        "No scanner has played" in page and "SAR" in page and "&lt;b&gt; 1.seq" in page and "<b>" not in page
    )
    assert run(line.replace("812", "900")) == 2 and "--overwrite" in capsys.readouterr().err
    assert Path("out/<b> 1.seq").read_bytes() == written
    assert run(f"{line} --overwrite") == 0 and Path("out/<b> 1.seq").read_bytes() == written
    assert len(list(Path("out").iterdir())) == 2


def test_a_page_in_the_way_stops_both_files():
    Path("a.html").write_text("mine")
    assert run("fid --matrix 1 -o a.seq") == 2
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


def test_plotting_is_not_imported_and_still_works():
    code = (
        "import sys, mrsinode; mrsinode.sequence('fid', matrix=2, nucleus='31P')\n"
        "assert not {'matplotlib', 'scipy.signal'} & set(sys.modules)\n"
        "from pypulseq.Sequence.sequence import calc_pns\n"
        "try: calc_pns()\n"
        "except TypeError as error: print(error)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "calc_pns() missing" in done.stdout


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("fid", "te_ms"),
        ("fid", "tr_ms"),
        ("press", "te_ms"),
        ("slaser", "te_ms"),
        ("fid", "trigger_delay_ms"),
    ],
)
def test_a_time_is_refused_with_the_least_that_works(kind, name):
    options = {"matrix": "2x2", "suppression_hz": 0}
    with pytest.raises(mrsinode.InputError, match="The least is") as refusal:
        mrsinode.sequence(kind, **options, **{name: 0.01})
    least = float(re.search(r"least is (\S+) ms", str(refusal.value))[1])
    made = mrsinode.sequence(kind, **options, **{name: least})
    assert getattr(made, name, least) == least
    with pytest.raises(mrsinode.InputError, match="The least is"):
        mrsinode.sequence(kind, **options, **{name: least - 0.001})


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("steam --matrix 4", "fid, press or slaser"),
        ("fid", "--encodes"),
        ("fid --matrix 1024x1024x1024", "the limit is 32768"),
        ("fid --matrix 64x64 --averages 10000", "the limit is 32768"),
        ("slaser --matrix 32x32x16", "blocks"),
        ("fid --matrix 64x64 --tr-ms 100000", "hours"),
        ("fid --matrix 4 --te-ms nan", "must be a number"),
        ("fid --matrix 4 --samples 1022", "Give 1024"),
        ("fid --matrix 4x4 --central 8x8", "larger than the matrix"),
        ("fid --matrix 8x8 --rapid 4 --rapid-order spiral", "centric or sequential"),
        ("fid --matrix 8x8 --rapid-order centric", "is for RAPID-SI"),
        ("fid --matrix 8x6 --rapid 4", "does not divide"),
        ("fid --matrix 8x8 --rapid 4 --sampling elliptical", "whole lines"),
        ("fid --matrix 8x8 --rapid 8 --samples 32", "too few samples"),
        ("fid --matrix 4 --voi-mm 20", "--slab-mm"),
        ("fid --matrix 4 --nucleus 31P --water", "is for 1H"),
        ("press --matrix 4x4 --fov-mm 0,16", "from 2 to 1000"),
        ("press --matrix 4x4 --voi-mm 200", "fold over"),
        ("fid --encodes t.json --nucleus 1H", "planned for 31P"),
        ("fid --encodes t.json --fov-mm 100", "200x200x40 mm"),
        ("fid --encodes none.json", "none.json"),
    ],
)
def test_refusals(line, says, capsys):
    Path("t.json").write_text('{"k": [[0.5, 0, 0]], "nucleus": "31P", "fov_mm": [200, 200, 40]}')
    assert run(f"{line} -o a.seq") == 2 and says in capsys.readouterr().err
    assert not list(Path().glob("a.*"))


def test_samplings():
    def lines(**options):
        return mrsinode.sequence("fid", nucleus="31P", **options).encoding.lines

    assert lines(matrix="8x8", central="4x3").k[:5, :2].tolist() == [[x, -1] for x in (-2, -1, 0, 1)] + [
        [-2, 0]
    ]
    assert len(lines(matrix="5x5", sampling="elliptical").k) == 21
    weighted = lines(matrix=8, sampling="weighted", averages=10)
    assert weighted.repeats.tolist() == np.maximum(np.rint(10 * np.hanning(9)[:8]), 1).tolist()


def test_an_old_or_plain_table_plays_its_k_and_says_what_was_assumed():
    Path("old.txt").write_text("# format_version 1\nkx;ky\n-0,5;1\n1,25;0\n", "utf-16")
    made = mrsinode.sequence("fid", encodes="old.txt", suppression_hz=0)
    assert made.k.tolist() == [[-0.5, 1, 0], [1.25, 0, 0]]
    assert "1H is assumed" in made.warnings[0] and "240 mm is assumed" in made.warnings[1]


def test_the_documented_limits_are_the_defaults_however_they_are_saved():
    text = re.search(r"```toml\n(.*?)```", MANUAL, re.S)[1]
    Path("s.toml").write_bytes(re.sub(r"(?<=\d)\.(?=\d)", ",", text).replace("\n", "\r\n").encode("utf-16"))
    assert read_scanner(Path("s.toml")) == Scanner()


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("max_grad = 30", "'max_grad' is not known"),
        ("max_gradient_mt_m = 0.03", "its unit"),
        ("max_b1_ut = true", "must be a number"),
        ("rf_raster_us = 4", "multiple"),
        ("format_version = 2", "newer"),
    ],
)
def test_bad_limits(text, says):
    Path("s.toml").write_text(text)
    with pytest.raises(mrsinode.InputError, match=f"s.toml: .*{says}"):
        mrsinode.sequence("fid", matrix=4, scanner="s.toml")


@pytest.mark.parametrize(
    "limit", [{"max_gradient_mt_m": 20}, {"max_slew_t_m_s": 90}, {"max_b1_ut": 14}, {"rf_dead_time_us": 150}]
)
def test_the_check_reads_the_written_text(limit):
    text = mrsinode.sequence("fid", matrix="2x2x2", nucleus="31P").text
    with pytest.raises(mrsinode.InputError, match=f"{next(iter(limit))}|RF_DEAD_TIME"):
        check(text, Limits(Scanner(**limit), "31P"))


def test_the_orientation_is_as_a_console_writes_it():
    axes = slice_axes(np.array([np.cos(np.radians(41)), np.sin(np.radians(41)), 0]), np.radians(-25))
    grid = Grid((1, 1, 1), np.ones(3), np.zeros(3), axes)
    assert (orientation(grid), rotation_deg(grid)) == ("Sagittal > Coronal -41°", -25)


def test_the_first_commands_of_the_manual_run():
    for line in re.search(r"```sh\n(.*?)```", MANUAL, re.S)[1].splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0
    assert len(list(Path().glob("*.seq"))) == len(list(Path().glob("*.html"))) == 3
