"""Reading and reconstructing a 580 MB CSI TWIX file: 32 × 32, 34 channels, 2080 samples and a noise scan.

The file is in the page cache. Readers are timed within this process, and commands as processes of their own.
"""

import compileall
import contextlib
import io
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import Row, best_of, process_cost
from readers.scans import open_scan

SIDE, CHANNELS, SAMPLES = 32, 34, 2080
RUNS = 5
PACKAGES = ("mrsinode", "gadgets", "readers", "protocols", "recon_core")
MRSINODE = Path(sys.executable).with_name("mrsinode")
SCRIPT = "pymapvbvd and numpy script"
EARLIER, EARLIER_COMMIT = "mrsinode 0.1.0", "e74cc0f"
Command = tuple[object, ...]


def write_scan(path: Path, side: int, partitions: int = 1) -> None:
    """An off-centre blob with one line, in one slice and in noise. Beside it, a mask of two compartments."""
    from protocols.nifti import write_volume
    from recon_core.model.geometry import Grid
    from tests.support.twix import LAST_IN_MEASUREMENT, Line, write_twix
    from tests.support.twix_csi import complex_noise, csi_measurement, noise_lines

    fid = complex_noise((CHANNELS, 1)) * np.exp((0.2j - 0.005) * np.arange(SAMPLES)).astype(np.complex64)
    noise = [complex_noise(fid.shape, seed) for seed in range(1, 62)]

    def lines() -> Iterator[Line]:
        yield from noise_lines(4, CHANNELS, SAMPLES)
        for number, (par, lin, seg) in enumerate(np.ndindex(partitions, side, side)):
            x, y, z = seg - side // 2, lin - side // 2, (par - partitions // 2) / partitions
            height = np.complex64(100 * np.exp(-0.1 * (x**2 + y**2) - 0.6j * x + 0.3j * y + 2j * np.pi * z))
            mask = LAST_IN_MEASUREMENT * (number + 1 == partitions * side**2)
            yield Line(height * fid + noise[number % len(noise)], {"Lin": lin, "Seg": seg, "Par": par}, mask)

    keys = {"sSpecPara.lVectorSize": SAMPLES // 2}
    write_twix(path, csi_measurement((side, side, partitions), lines(), keys, closed=False))
    with open_scan(path) as source:
        place = np.reshape(list(source.readouts())[-1].placement, (4, 3))
        grid = Grid((SIDE, SIDE, partitions), np.array(source.header.fov_mm), place[0], place[1:])
    labels = np.ones(grid.shape, np.int32)
    labels[15:24, 10:19] = 2
    write_volume(path.with_suffix(".nii"), labels, grid.affine)


def read_plain(path: Path) -> None:
    piece = bytearray(1 << 20)
    with path.open("rb", buffering=0) as file:
        while file.readinto(piece):
            pass


def read_ours(path: Path) -> None:
    with open_scan(path) as source:
        for readout in source.readouts():
            _ = readout.data


def read_twixtools(path: Path) -> None:
    import twixtools

    for block in twixtools.read_twix(str(path), parse_geometry=False, verbose=False)[-1]["mdb"]:
        _ = block.data


def read_pymapvbvd(path: Path) -> None:
    import mapvbvd

    twix = mapvbvd.mapVBVD(str(path), quiet=True)
    image = (twix[-1] if isinstance(twix, list) else twix).image
    image.flagRemoveOS = False
    image.unsorted()


def reading(path: Path) -> list[Row]:
    task, ours = "Read 580 MB of TWIX", best_of(lambda: read_ours(path))
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return [
            Row(task, ours, best_of(lambda: read_plain(path)), "plain read", 0.5),
            Row(task, ours, best_of(lambda: read_twixtools(path)), "twixtools", 1),
            Row(task, ours, best_of(lambda: read_pymapvbvd(path), 2), "pymapvbvd, into one array", 1),
        ]


def compile_bytecode() -> None:
    """As pip has for the baselines, and does for an installed copy. Python may be told to keep none."""
    for package in PACKAGES:
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)


def earlier_release(folder: Path) -> Command:
    """The start of a command that runs it, from the project's history."""
    export = ("git", "-C", Path(__file__).parents[1], "archive", EARLIER_COMMIT, *PACKAGES)
    archive = subprocess.run(list(map(str, export)), capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    compileall.compile_dir(folder, quiet=1)
    start = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); from mrsinode.cli import main; sys.exit(main())"
    )
    return (sys.executable, "-c", start)


def recon(scan: Path, folder: Path) -> Command:
    return (MRSINODE, "recon", scan, "-o", folder, "--overwrite", "--set", "layout.flip=")


def slam(scan: Path, folder: Path) -> Command:
    return (*recon(scan, folder), "--method=slam", "--mask", scan.with_suffix(".nii"), "--central=4x4x1")


def costs(*commands: Command, runs: int = RUNS) -> list[tuple[float, float]]:
    """Each command's median seconds and largest peak in GB. They take turns, to share any drift."""
    rounds = np.array([[process_cost(command) for command in commands] for _ in range(runs)])
    return [(float(np.median(own[:, 0])), float(own[:, 1].max())) for own in rounds.swapaxes(0, 1)]


def repeated(command: Command) -> float:
    """The median seconds of one of our commands within this process, after a first run."""
    from mrsinode.cli import main

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if main(words := list(map(str, command[1:]))):
            raise RuntimeError(f"mrsinode {' '.join(words)} failed.")
        return float(np.median([best_of(lambda: main(words), 1) for _ in range(RUNS)]))


def measure() -> Iterator[Row]:
    compile_bytecode()
    with TemporaryDirectory() as name:
        scan, out = Path(name) / "scan.dat", Path(name) / "out"
        # A command's peak memory starts from that of its parent, so nothing large may happen in this one.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(write_scan, scan, SIDE).result()
            yield from pool.submit(reading, scan).result()

        script = (sys.executable, "-m", "benchmarks.twix_script", scan, out.with_suffix(".npy"))
        (seconds, peak), (script_s, script_peak) = costs(recon(scan, out), script)
        collected = SIDE**2 * CHANNELS * (SAMPLES // 2) * 8 / 1e9
        yield Row("`recon` of that file, to DICOM and report", seconds, script_s, SCRIPT, 6)
        yield Row("Its peak memory", peak, script_peak, SCRIPT, unit="GB")
        yield Row("Its peak memory", peak, 1.7 * collected, "1.7 times the collected k-space", 1, "GB")

        earlier = (*earlier_release(Path(name) / "earlier"), *slam(scan, Path(name) / "before")[1:])
        (slam_s, _), (earlier_s, _) = costs(slam(scan, out), earlier, runs=3 * RUNS)
        yield Row("SLAM from its central 4 × 4 encodes", slam_s, earlier_s, EARLIER, 2)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            again_s = pool.submit(repeated, slam(scan, out)).result()
        yield Row("The same again in one process, its imports done", again_s, slam_s, "the first time")

        (help_s, _), (info_s, _), (numpy_s, _) = costs(
            (MRSINODE, "--help"), (MRSINODE, "info", scan), (sys.executable, "-c", "import numpy")
        )
        for task, own_s in (("`--help`", help_s), ("`info` of that file", info_s)):
            yield Row(task, own_s, numpy_s, "Python importing numpy")
