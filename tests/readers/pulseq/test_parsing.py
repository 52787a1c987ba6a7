"""The formats, and files that are damaged or past a limit."""

import contextlib
import re

import numpy as np
import pytest

from readers.pulseq.parsing import parse
from readers.pulseq.plan import plan_of
from readers.pulseq.signature import MAX_FILE_BYTES, read_signed
from readers.pulseq.timeline import Timeline
from recon_core.errors import InputError
from recon_core.model.header import Header
from tests.support import pulseq as q
from tests.support.data import real

OLD = """# Pulseq sequence file
[VERSION]
major 1
minor {minor}
revision 1

[BLOCKS]
1 0 1 0 0 0 0{extension}
2 1 0 1 2 0 0{extension}
3 0 0 0 0 0 1{extension}

[RF]
1 2500 1 2 10 0 0

[GRADIENTS]
2 -30000 1 20

[TRAP]
1 40000 100 800 100 0

[ADC]
1 16 100000 30 0 0

[DELAYS]
1 3000

[SHAPES]

shape_id 1
num_samples 100
1
0
0
97

shape_id 2
num_samples 100
0
0
98

"""


def windows(text):
    return Timeline(parse(text)).windows()


def old(minor=3):
    return OLD.format(minor=minor, extension=" 0" * (minor > 2))


@pytest.mark.parametrize("minor", [2, 3])
def test_blocks_before_format_1_4_are_as_long_as_their_events(minor, tmp_path):
    (window,) = windows(old(minor))
    assert window.k == pytest.approx((36, -30, 0)) and window.start_s == pytest.approx(3.13e-3)
    assert window.pathway.pulses[0].pulse.flip_deg == pytest.approx(90)
    (tmp_path / "a.seq").write_text(old(minor))
    with q.quietly():
        k, _, (excitation,), _, times = q.loaded(tmp_path / "a.seq").calculate_kspace()
    assert window.k == pytest.approx(k[:, 0], abs=0.2) and window.start_s == pytest.approx(
        times[0] - excitation
    )


def with_extension(name, row, required=""):
    text = (
        real("pulseq/press.seq").read_text().replace("6 25604   0   0   0   0  1  0", "6 25604 0 1 0 0 1 1")
    )
    text = text.replace("Name press", f"RequiredExtensions {required}")
    return text.replace("[SHAPES]", f"[EXTENSIONS]\n1 1 1 0\n\nextension {name} 1\n1 {row}\n\n[SHAPES]")


def test_a_rotation_turns_a_blocks_gradients():
    (plain,) = windows(with_extension("RF_SHIMS", "1 1 0"))
    (turned,) = windows(with_extension("ROTATIONS", "0.70710678 0 0 0.70710678"))
    assert plain.sweep[-1] == pytest.approx([405.33, 0, 0], abs=0.01)
    assert turned.sweep[-1] == pytest.approx([0, 405.33, 0], abs=0.01)


def test_an_unknown_extension_is_named_and_refused_if_required():
    assert parse(with_extension("WOBBLE", "1")).unknown_extensions == ["WOBBLE"]
    with pytest.raises(InputError, match="requires the extension WOBBLE"):
        parse(with_extension("WOBBLE", "1", required="WOBBLE"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (old(6), "format 1.6"),
        (
            old().replace("num_samples 100\n1\n0\n0\n97", "num_samples 9000000000\n1\n0\n0\n9e9"),
            "the limit is",
        ),
        (old().replace("\n97", "\n9e11"), "does not have the samples"),
        (old().replace("2 1 0 1 2", "2 1 0 7 2"), "event 7 is missing"),
        (old().replace("1 40000", "1 nan"), "out of range"),
        (old().replace("1 40000", "1 9e11"), "no scanner could play"),
        (old().replace("1 16 100000", "1 900000000 1").replace("3 0 0 0", "3 0 0 1"), "the limit is"),
        (old().replace("3 0 0 0 0 0 1", "3 0 0 0 0 0 0"), "no ADC event"),
        (old().partition("[SHAPES]")[0], "shape 1 is missing"),
        (old().replace("[BLOCKS]\n", "[BLOCKS]\n" + "1 1 0 0 0 0 0 0\n" * 1_000_000), "1000003 blocks"),
        (
            old().replace("0 1 0\n\n[RF]", "0 1 1\n\n[EXTENSIONS]\n1 1 1 1\n\nextension DELAYS 1\n1 1\n[RF]"),
            "no end",
        ),
    ],
    ids=range(11),
)
def test_damage_and_excess_are_refused(text, words):
    with pytest.raises(InputError, match=words):
        windows(text)


def test_a_huge_file_is_not_read(tmp_path):
    with (tmp_path / "a.seq").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read_signed(tmp_path / "a.seq")


def test_any_changed_number_gives_a_scan_or_a_refusal():
    rng, read = np.random.default_rng(0), 0
    for text in (old(), real("pulseq/fid.seq").read_text()):
        for found in re.finditer(r"(?<=\s)-?[\d.e-]+(?=\s)", text):
            for value in rng.choice(["0", "-1", "1e11", "1e-11", "x", "", "3.5", "2"], 2, replace=False):
                with contextlib.suppress(InputError):
                    file = parse(text[: found.start()] + value + text[found.end() :])
                    plan = plan_of(file, Timeline(file).windows(), Header(1e8), (0, 0, 0, *np.eye(3).ravel()))
                    read += all(np.isfinite(entry.path.k).all() for entry in plan.entries)
    assert read > 20
