"""Windows' differences, imitated. None of this is Windows itself."""

import errno
import os
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import psutil
import pytest

from mrsinode.inputs import spellings
from mrsinode.results.staging import require_free
from protocols import cstore, disk
from protocols.nifti import write_volume
from readers.volumes import load_nifti
from recon_core.errors import InputError
from recon_core.limits import memory_bytes

WITHOUT_POSIX = """
import os, select, signal, sys, time, warnings
import psutil  # its Linux half needs what follows; on Windows it has another
from fcntl import F_GETFL, fcntl

sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "termios"]))
for name in ("sysconf", "sched_getaffinity", "fork", "getuid", "fchmod", "pread", "O_DIRECTORY"):
    delattr(os, name)
del select.poll, select.epoll, signal.SIGKILL, signal.SIGHUP
import selectors
vars(selectors).pop("PollSelector", None)
warnings.filterwarnings("error", category=EncodingWarning, module="mrsinode|gadgets|readers|protocols")

def require_closed(path):
    for entry in os.listdir("/proc/self/fd"):
        held = os.path.realpath(f"/proc/self/fd/{entry}")
        if (held + "/").startswith(os.path.realpath(path) + "/"):
            raise PermissionError(13, "In use", path)

def strict(name, check):
    def checked(*arguments, real=getattr(os, name), **options):
        check(*arguments)
        return real(*arguments, **options)
    setattr(os, name, checked)

def check_open(path, *rest):
    if os.path.isdir(path) and sys._getframe(2).f_globals["__name__"] != "shutil":
        raise PermissionError(13, "A folder", path)

def check_fsync(descriptor):
    if not fcntl(descriptor, F_GETFL) & (os.O_WRONLY | os.O_RDWR):
        raise OSError(9, "Not open for writing")

def check_rename(source, target):
    require_closed(source)
    if os.path.lexists(target):
        raise FileExistsError(17, "Exists", target)

strict("open", check_open)
strict("fsync", check_fsync)
strict("rename", check_rename)
strict("replace", lambda *paths: [require_closed(path) for path in paths])

from pathlib import Path
from pynetdicom import AE, AllStoragePresentationContexts, evt
from mrsinode import gadgetron
from mrsinode.cli import main
from mrsinode.offline.simulation import write_simulation
from tests.support.node import running_node
from tests.support.scans import small_brain

os.mkdir("sim")
write_simulation(small_brain(channels=1, water=False), Path("sim"))
for _ in range(2):
    assert main("recon sim/scan.h5 -o out --mask sim/mask.nii.gz --fit brain-1h --overwrite".split()) == 0
    assert main("convert sim/scan.h5 -o scan.h5 --overwrite".split()) == 0

stored, peer = [], AE("PACS")
peer.supported_contexts = AllStoragePresentationContexts
server = peer.start_server(
    ("127.0.0.1", 0), block=False, evt_handlers=[(evt.EVT_C_STORE, lambda event: stored.append(1) or 0)]
)
to = f"PACS@127.0.0.1:{server.server_address[1]}"
with running_node(Path("node"), dicom_to=to, mask=Path("sim/mask.nii.gz")) as port:
    assert main(f"replay scan.h5 --to 127.0.0.1:{port} -o replayed".split()) == 0
    made = len(list(Path("node").glob("*/dicom/*.dcm")))
    for _ in range(600):
        time.sleep(0.1 * (len(stored) < made))
server.shutdown()
assert len(stored) == made > 0
assert list(Path("node").glob("*/compartments.nii")) and not list(Path("node/journal/todo").glob("*[!k]"))
assert not list(Path().rglob(".mrsinode*"))
"""


def test_the_product_runs_without_posix(tmp_path):
    command = [sys.executable, "-X", "warn_default_encoding", "-c", WITHOUT_POSIX]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_the_memory_limit_is_the_machine_s_without_sysconf(monkeypatch):
    monkeypatch.delenv("MRSINODE_MEMORY_GB", raising=False)
    expected = memory_bytes()
    monkeypatch.delattr(os, "sysconf")
    assert memory_bytes() == int(0.8 * psutil.virtual_memory().total) == pytest.approx(expected, rel=0.05)


def test_a_move_waits_for_a_file_that_windows_holds(tmp_path, monkeypatch):
    busy = PermissionError(errno.EACCES, "In use")
    busy.winerror = 32
    refusals = [busy, busy]

    def replace(source, target):
        if refusals:
            raise refusals.pop()
        os.rename(source, target)

    (tmp_path / "a").touch()
    monkeypatch.setattr(os, "replace", replace)
    disk.move(tmp_path / "a", tmp_path / "b")
    assert os.listdir(tmp_path) == ["b"]


def test_a_folder_that_only_seems_writable_is_refused(tmp_path, monkeypatch):
    def deny(*_, **__):
        raise PermissionError

    monkeypatch.setattr(Path, "touch", deny)
    with pytest.raises(InputError, match="not writable"):
        require_free(tmp_path / "out", False)


def test_the_queue_keeps_its_order_on_a_coarse_clock(tmp_path, monkeypatch):
    files = [tmp_path / f"{number:02d}" for number in range(20)]
    for file in files:
        file.write_text(file.name)
    outbox = cstore.Outbox(tmp_path / "outbox", cstore.Destination("PACS", "127.0.0.1", 104))
    monkeypatch.setattr(cstore.time, "time_ns", lambda: 10**18)
    outbox.add(files)
    assert [path.read_text() for path in outbox.pending()] == [file.name for file in files]


def test_a_mask_is_not_mapped_so_that_it_can_be_replaced(tmp_path):
    write_volume(tmp_path / "mask.nii", np.ones((4, 4, 4), "i2"), np.eye(4))
    assert not isinstance(load_nifti(tmp_path / "mask.nii")[1], np.memmap)


def test_a_windows_folder_is_hidden_however_a_message_writes_it():
    found = spellings(PureWindowsPath(r"D:\Jane Doe\scan.dat"))
    assert {"D:\\Jane Doe\\", "D:/Jane Doe/", "D:\\\\Jane Doe\\\\"} <= found
