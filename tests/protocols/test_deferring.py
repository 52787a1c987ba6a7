import sys
from importlib import import_module

from protocols.deferring import deferring, load_on_use


def test_a_deferred_module_loads_when_its_function_is_called(tmp_path, monkeypatch):
    (tmp_path / "slow_part.py").write_text("import library\nlibrary.loaded = True\ndouble = lambda x: 2 * x")
    (tmp_path / "library.py").write_text("from slow_part import double\nloaded = False")
    monkeypatch.syspath_prepend(tmp_path)
    try:
        with deferring(["slow_part"]):
            library = import_module("library")
            assert not library.loaded
            assert library.double(4) == 8
            assert library.loaded
        assert sys.modules["slow_part"].double(1) == 2
    finally:
        for name in ("library", "slow_part"):
            sys.modules.pop(name, None)


def test_nothing_stands_in_after_the_block_or_for_a_loaded_module():
    with deferring(["slow_part", "sys"]):
        assert sys.modules["sys"] is sys
    assert "slow_part" not in sys.modules


def test_a_module_loads_on_use(tmp_path, monkeypatch):
    (tmp_path / "parcel").mkdir()
    (tmp_path / "parcel" / "part.py").write_text("VALUE = 7")
    monkeypatch.syspath_prepend(tmp_path)
    try:
        load_on_use("parcel.part")
        from parcel import part

        assert "parcel.part" not in sys.modules
        assert part.VALUE == 7
        assert sys.modules["parcel"].part is sys.modules["parcel.part"]
    finally:
        for name in ("parcel", "parcel.part"):
            sys.modules.pop(name, None)
