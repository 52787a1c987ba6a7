import hashlib
from concurrent.futures import CancelledError

import pytest

from mrsinode.results.checksums import Checksums, describe_input


def test_a_checksum_covers_every_piece(tmp_path, monkeypatch):
    monkeypatch.setattr("mrsinode.results.checksums.PIECE_BYTES", 100)
    (path := tmp_path / "scan.dat").write_bytes(content := bytes(range(251)) * 3)
    with Checksums() as checksums:
        checksums.start(path)
        found = checksums.describe("noise", path)
    sha256 = hashlib.sha256(content).hexdigest()
    assert found == {"role": "noise", "name": "scan.dat", "bytes": 753, "sha256": sha256}


def test_a_folder_s_checksum_covers_its_subfolders(tmp_path):
    """A series is found at any depth, so it must not be recorded with the checksum of nothing."""
    (tmp_path / "b" / "series").mkdir(parents=True)
    for name, content in (("c", b"3"), ("b/series/1.dcm", b"2"), ("a", b"1")):
        (tmp_path / name).write_bytes(content)
    assert describe_input("anatomy", tmp_path)["sha256"] == hashlib.sha256(b"123").hexdigest()


def test_leaving_gives_up_on_a_long_checksum(tmp_path, monkeypatch):
    monkeypatch.setattr("mrsinode.results.checksums.PIECE_BYTES", 1)
    (path := tmp_path / "scan.dat").write_bytes(bytes(10**7))
    with Checksums() as checksums:
        checksums.start(path)
    with pytest.raises(CancelledError):
        checksums.describe("scan", path)
