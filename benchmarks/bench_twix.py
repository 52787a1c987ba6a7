"""Reading and reconstructing a 580 MB CSI TWIX file: 32 × 32, 34 channels, 2080 samples and a noise scan.

The file is in the page cache. Readers are timed within this process, and commands as processes of their own.
"""

import contextlib
import io
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import Row, best_of, process_cost
from readers.scans import open_scan

SIDE, CHANNELS, SAMPLES = 32, 34, 2080
SMALL_SIDE = 10  # a tenth of the encodes
MRSINODE = Path(sys.executable).with_name("mrsinode")
SCRIPT = "pymapvbvd and numpy script"


def write_scan(path: Path, side: int) -> None:
    """An off-centre blob with one line, in noise, and a mask of two compartments beside it."""
    from protocols.nifti import write_volume
    from recon_core.model.geometry import Grid
    from tests.support.twix import Line, write_twix
    from tests.support.twix_csi import complex_noise, csi_measurement, noise_lines

    fid = complex_noise((CHANNELS, 1)) * np.exp((0.2j - 0.005) * np.arange(SAMPLES)).astype(np.complex64)
    noise = [complex_noise(fid.shape, seed) for seed in range(1, 62)]
    lines = noise_lines(4, CHANNELS, SAMPLES)
    for number, (lin, seg) in enumerate(np.ndindex(side, side)):
        x, y = seg - side // 2, lin - side // 2
        height = np.complex64(100 * np.exp(-0.1 * (x**2 + y**2) - 0.6j * x + 0.3j * y))
        lines.append(Line(height * fid + noise[number % len(noise)], {"Lin": lin, "Seg": seg}))
    write_twix(path, csi_measurement((side, side, 1), lines, {"sSpecPara.lVectorSize": SAMPLES // 2}))
    with open_scan(path) as source:
        place = np.reshape(list(source.readouts())[-1].placement, (4, 3))
        grid = Grid((SIDE, SIDE, 1), np.array(source.header.fov_mm), place[0], place[1:])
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


def cost(*command: object, repeats: int = 2) -> tuple[float, float]:
    """Seconds and GB of the fastest run."""
    return min(process_cost(command) for _ in range(repeats))


def measure() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        scan, small = folder / "scan.dat", folder / "small.dat"
        # A command's peak memory starts from that of its parent, so nothing large may happen in this one.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            list(pool.map(write_scan, (scan, small), (SIDE, SMALL_SIDE)))
            yield from pool.submit(reading, scan).result()

        recon = (MRSINODE, "recon", "-o", folder / "out", "--overwrite", "--set", "layout.flip=")
        seconds, peak = cost(*recon, scan, repeats=3)
        script_s, script_peak = cost(sys.executable, "-m", "benchmarks.twix_script", scan, folder / "out.npy")
        collected = SIDE**2 * CHANNELS * (SAMPLES // 2) * 8 / 1e9
        yield Row("`recon` of that file, to DICOM and report", seconds, script_s, SCRIPT, 3)
        yield Row("Its peak memory", peak, script_peak, SCRIPT, unit="GB")
        yield Row("Its peak memory", peak, 2 * collected, "twice the collected k-space", 1, "GB")

        slam_s, _ = cost(*recon, scan, "--method=slam", "--mask", scan.with_suffix(".nii"), "--central=4x4")
        yield Row("SLAM from its central 4 × 4 encodes", slam_s, seconds, "the whole `recon`", 1)

        small_s, small_peak = cost(*recon, small)
        growth = (SIDE / SMALL_SIDE) ** 2
        task, baseline = "`recon` of 32 × 32 encodes", "that of 10 × 10, scaled by the encodes"
        yield Row(task, seconds, growth * small_s, baseline, 1)
        yield Row("Its peak memory", peak, growth * small_peak, baseline, 1, "GB")

        numpy_s, _ = cost(sys.executable, "-c", "import numpy", repeats=3)
        for task, arguments in (("`--help`", ["--help"]), ("`info` of that file", ["info", scan])):
            yield Row(task, cost(MRSINODE, *arguments, repeats=3)[0], numpy_s, "Python importing numpy")
