import hashlib
from concurrent.futures import CancelledError

import pytest

from mrsinode.results.checksums import Checksums


def test_a_checksum_covers_every_piece(tmp_path, monkeypatch):
    monkeypatch.setattr("mrsinode.results.checksums.PIECE_BYTES", 100)
    (path := tmp_path / "scan.dat").write_bytes(content := bytes(range(251)) * 3)
    with Checksums() as checksums:
        checksums.start(path)
        found = checksums.describe("noise", path)
    sha256 = hashlib.sha256(content).hexdigest()
    assert found == {"role": "noise", "name": "scan.dat", "bytes": 753, "sha256": sha256}


def test_leaving_gives_up_on_a_long_checksum(tmp_path, monkeypatch):
    monkeypatch.setattr("mrsinode.results.checksums.PIECE_BYTES", 1)
    (path := tmp_path / "scan.dat").write_bytes(bytes(10**7))
    with Checksums() as checksums:
        checksums.start(path)
    with pytest.raises(CancelledError):
        checksums.describe("scan", path)
