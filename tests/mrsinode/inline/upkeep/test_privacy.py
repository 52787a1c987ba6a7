import os
import stat
import sys

import pytest

from mrsinode.cli import main
from recon_core.errors import InputError
from tests.support.peer import exchange, save_mask, stream
from tests.support.upkeep import filed, listening

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX modes")


@pytest.fixture(autouse=True)
def _open_umask(monkeypatch):
    monkeypatch.setattr("mrsinode.inline.upkeep.privacy._holders", 0)
    before = os.umask(0)
    yield
    assert os.umask(before) == 0


def modes(folder):
    return {path: stat.S_IMODE(path.lstat().st_mode) for path in (folder, *folder.rglob("*"))}


def test_nothing_is_open_to_others_and_the_group_keeps_its_access(tmp_path, archive):
    output, mask, archive.status = tmp_path / "node", save_mask(tmp_path / "mask.nii"), 0xC000
    with listening(output, dicom_to=archive.address, options={"mask": mask}) as (_, port):
        with listening(tmp_path / "another"):
            pass
        exchange(port, stream("slim"))
    assert main(["resend", output, next(output.glob("2*")).name]) == 0
    found = modes(output)
    for pattern in ("spool/*", "2*/*.nii", "outbox/*/*.dcm", "examinations/*/volumes/*", ".claims-2/*"):
        assert {found[path] & 0o777 for path in output.glob(pattern) if path.name != "lock"} == {0o660}
    assert [path for path, mode in found.items() if mode & 0o007] == []


def test_what_an_earlier_release_left_is_closed_and_users_files_are_not(tmp_path):
    name = filed(tmp_path, entry=False)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").touch()
    (tmp_path / name / "link").symlink_to(tmp_path / "mine")
    (tmp_path / "spool").chmod(0o2775)
    tmp_path.chmod(0o755)
    with listening(tmp_path):
        pass
    found = modes(tmp_path)
    still_open = {path.name for path, mode in found.items() if mode & 0o007}
    assert still_open == {tmp_path.name, "mine", "notes.txt", "link"}
    assert found[tmp_path / "spool"] == 0o2770


def test_a_node_that_fails_to_start_gives_the_umask_back(tmp_path):
    with pytest.raises(InputError), listening(tmp_path, dicom_to="nowhere"):
        pass
    assert os.umask(0) == 0
