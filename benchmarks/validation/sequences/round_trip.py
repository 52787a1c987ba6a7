"""Our files, played by MRzeroCore and read back: `python -m benchmarks.validation.sequences.round_trip`."""

import contextlib
import io
import json
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.validation.common import print_table
from benchmarks.validation.sequences import scanner
from benchmarks.validation.sequences.scanner import CENTRE_PPM, MHZ, Placement, Spins
from mrsinode.cli import main as command_line

PLACEMENTS = (  # mainly transverse, coronal and sagittal
    Placement((12.0, -31.0, 7.0), (0.36, -0.48, 0.8), 0.3),
    Placement((-22.0, 9.0, 35.0), (-0.48, 0.8, 0.36), -0.7),
    Placement((17.0, 26.0, -14.0), (0.8, 0.36, -0.48), 1.1),
)
PPM = {"1H": np.array([2.01, 3.03, 3.56, 1.31]), "31P": np.array([0.0, -7.52, 4.85, -16.15])}
SOURCES = np.array(  # in shares of the FOV. The last is water
    [
        [0.17, -0.09, 0.21],
        [-0.21, 0.06, -0.08],
        [0.04, 0.22, -0.24],
        [-0.11, -0.18, 0.12],
        [0.13, 0.16, -0.19],
    ]
)
DENSITIES = np.array([1, 0.7, 0.5, 0.8, 100])
SPECTRA = ("spectra", "water")
LPS_FROM_RAS = np.diag([-1.0, -1, 1, 1])


def run(*words: object) -> None:
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        status = command_line(list(map(str, words)))
    if status:
        raise RuntimeError(said.getvalue())


@dataclass(frozen=True, eq=False)
class Result:
    """The NIfTI-MRS file that `recon` wrote, with a higher shift as a positive frequency again."""

    fids: np.ndarray
    affine: np.ndarray
    times_s: np.ndarray
    nucleus: str

    @classmethod
    def read(cls, path: Path, nucleus: str) -> "Result":
        image = nibabel.load(path, mmap=False)
        fids = np.moveaxis(np.asarray(image.dataobj).conj(), 3, -1)
        start_s = json.loads(image.header.extensions[0].get_content()).get("AcquisitionStartTime", 0)
        times_s = start_s + np.arange(fids.shape[-1]) * float(image.header["pixdim"][4])
        return cls(fids, LPS_FROM_RAS @ image.affine, times_s, nucleus)

    def spectrum(self, ppm: np.ndarray) -> np.ndarray:
        """The Fourier sum at these shifts, along the last axis, with a 4 Hz filter."""
        hz = (ppm - CENTRE_PPM[self.nucleus]) * MHZ[self.nucleus]
        return self.fids @ np.exp(np.outer(self.times_s, -2j * np.pi * hz - 4 * np.pi))

    def find(self, ppm: float) -> tuple[np.ndarray, float, complex]:
        """The position, shift and value of the strongest point within 0.2 ppm, between the voxels too."""
        shifts = ppm + np.linspace(-0.2, 0.2, 801)
        spectra = self.spectrum(shifts)
        line = np.sum(np.abs(spectra) ** 2, axis=(0, 1, 2)).argmax()
        image, indices = spectra[..., line], []
        for n in image.shape:
            indices.append(np.arange(-0.5, n - 0.5, 0.05) if n > 1 else np.zeros(1))
            k = np.arange(-((n - 1) // 2), (n - 1) // 2 + 1)  # the unpaired step of an even axis is left out
            waves = np.exp(2j * np.pi * np.subtract.outer(indices[-1], np.arange(n))[..., None] * k / n)
            image = np.tensordot(image, waves.sum(axis=-1), (0, 1))
        peak = np.unravel_index(np.abs(image).argmax(), image.shape)
        index = [own[i] for own, i in zip(indices, peak, strict=True)]
        return self.affine[:3] @ [*index, 1], shifts[line], image[peak]


def recon(scan: Path, nucleus: str, *flags: object) -> list[Result]:
    """The spectra, and the water reference's if there is one. The sequence lies beside the scan."""
    with TemporaryDirectory() as temporary:
        folder = Path(temporary, "result")
        run("recon", scan, "--seq", scan.with_suffix(".seq"), "-o", folder, *flags)
        return [Result.read(path, nucleus) for path in sorted(folder.glob("*.nii")) if path.stem in SPECTRA]


def scanned(sequence: Path, spins: Spins, placement: Placement, nucleus: str, noise_sd: float) -> Path:
    signal = scanner.play(sequence, spins, placement, nucleus)
    return scanner.write_scan(sequence.with_suffix(".dat"), sequence, signal, placement, nucleus, noise_sd)


def written(folder: Path, flags: str, *more: object) -> Path:
    run("sequence", *flags.split(), *more, "-o", folder / "a.seq", "--overwrite")
    return folder / "a.seq"


def sources(placement: Placement, nucleus: str, fov_mm: np.ndarray) -> Spins:
    """Four 3 mm cubes between the voxels' centres, each with its own line, and for ¹H one of water."""
    ppm = np.r_[PPM[nucleus], [4.65] * (nucleus == "1H")]
    return Spins(
        placement.to_patient(SOURCES[: len(ppm)] * fov_mm), DENSITIES[: len(ppm)], ppm, ppm == 4.65, 3
    )


def errors(results: list[Result], spins: Spins, placement: Placement) -> tuple[float, float, float, float]:
    """The worst source's errors: mm along the encoded axes, ppm, and relative height (%) and phase (°)."""
    found = [results[0].find(ppm) for ppm in spins.ppm[:4]] + [water.find(4.65) for water in results[1:]]
    position, ppm, value = map(np.array, zip(*found, strict=True))
    encoded = placement.gradients[np.array(results[0].fids.shape[:3]) > 1]
    mm = np.linalg.norm((position - spins.position_mm[: len(found)]) @ encoded.T, axis=1).max()
    ratio = value[:4] / spins.density[:4]
    ratio /= ratio.mean()
    shift = np.abs(ppm - spins.ppm[: len(found)]).max()
    return mm, shift, 100 * np.abs(np.abs(ratio) - 1).max(), np.abs(np.angle(ratio, deg=True)).max()


GRIDS = (
    ("1H", "fid --matrix 16x12 --fov-mm 200x180x20", 0.05),
    ("1H", "press --matrix 12x11 --fov-mm 160x140x20 --voi-mm 100x90x20 --sampling elliptical", 0.05),
    ("1H", "slaser --matrix 8x7x6 --fov-mm 160x140x90 --voi-mm 100x90x60 --water-central 4x4x4", 0.05),
    ("1H", "press --matrix 8x9 --fov-mm 160x140x20 --voi-mm 100x90x20 --pulseq-format 1.4 --no-water", 0.05),
    ("31P", "fid --matrix 10x12 --fov-mm 240x200x30 --sampling weighted --averages 4", 0.05),
    ("31P", "fid --matrix 8x7x6 --fov-mm 240x200x180 --tr-ms 300", 0.05),
    ("31P", "press --matrix 1x12 --fov-mm 60x200x30 --voi-mm 60x120x30", 0.05),
    ("1H", "slaser --matrix 12x16 --fov-mm 160x140x20 --voi-mm 100x90x20 --rapid 4", 0.05),
    ("1H", "slaser --matrix 12x16 --fov-mm 160x140x20 --voi-mm 100x90x20 --rapid 4", 0.005),
    ("31P", "fid --matrix 6x8x5 --fov-mm 240x200x180 --rapid 2", 0.05),
)


def grid_row(folder: Path, nucleus: str, flags: str, noise_sd: float, placement: Placement) -> list[str]:
    """Eddy-current correction is off, as the water lies apart from the other sources."""
    words = flags.split()
    sequence = written(folder, f"{flags} --nucleus {nucleus} --samples 512")
    spins = sources(placement, nucleus, np.array(words[words.index("--fov-mm") + 1].split("x"), float))
    scan = scanned(sequence, spins, placement, nucleus, noise_sd)
    method = ("--method", "rapid" if "--rapid" in flags else "csi", "--no-ecc")
    results = recon(scan, nucleus, *method)
    mm, ppm, height, phase = errors(results, spins, placement)
    flipped = [
        errors(recon(scan, nucleus, *method, "--set", f"layout.flip={axis}"), spins, placement)[0]
        for axis, size in zip(("read", "phase", "slice"), results[0].fids.shape, strict=False)
        if size > 1
    ]
    cells = [f"{mm:.1f}", f"{ppm:.3f}", f"{height:.1f}", f"{phase:.0f}"]
    return [nucleus, f"`{flags}`", f"{noise_sd:g}", *cells, " / ".join(f"{far:.0f}" for far in flipped)]


def unconjugated(folder: Path) -> tuple[float, float]:
    """The errors in mm and ppm when the scan is written with MRzeroCore's own sense of rotation."""
    sequence, placement = written(folder, "fid --nucleus 31P --matrix 8x8 --fov-mm 240x240x30"), PLACEMENTS[0]
    spins = sources(placement, "31P", np.array([240, 240, 30]))
    signal = scanner.play(sequence, spins, placement, "31P").conj()
    scan = scanner.write_scan(sequence.with_suffix(".dat"), sequence, signal, placement, "31P", 0.05)
    (result,) = recon(scan, "31P")
    position, ppm, _ = result.find(-spins.ppm[1])
    return np.linalg.norm((position - spins.position_mm[1]) @ placement.gradients[:2].T), ppm


FOV_MM, SLAB_MM, MASK_POINTS = 240.0, 20.0, 96
TISSUES = ("Background", "Heart", "Blood", "Chest wall")
LINES = {  # the density in each tissue, by shift
    0.0: (0.1, 1.0, 0.0, 2.5),
    -2.5: (0.1, 0.6, 0.15, 0.7),
    5.6: (0.0, 0.1, 1.2, 0.2),
}


def chest(
    placement: Placement, seed: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, nibabel.Nifti1Image]:
    """Positions of 2.5 mm points, their labels and their texture, and the labels as a mask.

    The texture is a random 15% in patches of about 1 cm, on a slope of 10% across the body.
    Without a seed there is none.
    """
    step = FOV_MM / MASK_POINTS
    x, y = np.meshgrid(*[(np.arange(MASK_POINTS) - (MASK_POINTS - 1) / 2) * step] * 2, indexing="ij")
    labels = np.zeros(x.shape, np.uint8)
    labels[(np.hypot((x - 5) / 105, (y - 20) / 95) < 1) & (y < -35 + 0.15 * x)] = 3
    labels[np.hypot((x - 22) / 48, (y - 17) / 42) < 1] = 1
    labels[np.hypot((x - 28) / 26, (y - 24) / 22) < 1] = 2
    patches = gaussian_filter(np.random.default_rng(seed or 0).standard_normal(x.shape), 4 / step)
    texture = 1 + (seed is not None) * (0.15 * patches / patches.std() + 0.1 * (x - 0.5 * y) / 200)
    affine = np.eye(4)
    affine[:3, :3] = placement.gradients.T * [step, step, SLAB_MM]
    affine[:3, 3] = placement.to_patient(np.array([x[0, 0], y[0, 0], 0]))
    mask = nibabel.Nifti1Image(labels[..., None], LPS_FROM_RAS @ affine)
    position = placement.to_patient(np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]))
    return position, labels.ravel(), texture.ravel(), mask


def densities(result: Result, flip_deg: float, tr_s: float) -> np.ndarray:
    """Each line's complex density, (lines, ...), by the closed form of a spoiled steady state."""
    kept, flip = np.exp(-tr_s / scanner.T1_S), np.radians(flip_deg)
    height = np.sin(flip) * (1 - kept) / (1 - kept * np.cos(flip))
    rates = 2j * np.pi * np.array([*LINES]) * MHZ["31P"] - 1 / scanner.T2_S - 1 / scanner.T2_DASH_S
    fitted = result.fids @ np.linalg.pinv(height * np.exp(np.outer(rates, result.times_s)))
    return np.moveaxis(fitted, -1, 0)


def plan_row(
    folder: Path, method: str, matrix: int, encodes: int, seed: int | None, placement: Placement
) -> list[str]:
    """Each compartment's worst line, in per cent of its strongest. One phase is fitted, and no scale."""
    position, labels, texture, image = chest(placement, seed)
    nibabel.save(image, mask := folder / "mask.nii")
    density = np.array([*LINES.values()])[:, labels] * texture
    truth = np.transpose([density[:, labels == n].mean(axis=1) for n in range(len(TISSUES))])
    truth *= (MASK_POINTS / matrix) ** 2
    line, point = np.nonzero(density)
    spins = Spins(
        position[point], density[line, point], np.array([*LINES])[line], line < 0, FOV_MM / MASK_POINTS
    )

    flags = f"--matrix {matrix}x{matrix} --encodes {encodes}x{encodes} --method {method}"
    flags += " --target 1 --nucleus 31P --overwrite"
    run("fslam", "--mask", mask, *flags.split(), "-o", folder / "plan")
    flags = "fid --tr-ms 1000 --flip-deg 45 --samples 256 --dummies 8"
    sequence = written(folder, flags, "--encodes", folder / "plan" / "encodes.json")
    scan = scanned(sequence, spins, placement, "31P", noise_sd=20)

    def per_cent(*more: str) -> np.ndarray:
        (result,) = recon(scan, "31P", "--mask", mask, "--method", method, *more)
        found = densities(result, 45, 1.0).reshape(truth.shape)
        found *= np.exp(-1j * np.angle(np.vdot(truth, found)))
        return 100 * np.abs(found - truth).max(axis=0) / truth.max(axis=0)

    flipped = " / ".join(f"{per_cent('--set', f'layout.flip={axis}')[1]:.0f}" for axis in ("read", "phase"))
    return [
        f"`{method}`",
        f"{encodes}² of {matrix}²",
        "None" if seed is None else f"Seed {seed}",
        *(f"{e:.1f}" for e in per_cent()),
        flipped,
    ]


def main() -> None:
    print(f"MRzeroCore's frequency for a field of +100 Hz: {scanner.frequency_of_a_higher_field():.0f} Hz")
    print_table(
        "The real gradient echo against the scanner's image",
        ["x", "y", "Correlation"],
        ([*axes, f"{r:.2f}"] for axes, r in scanner.real_scan_correlations().items()),
    )
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        print(
            "\nUnconjugated, the source at −7.52 ppm is {:.0f} mm away, at {:.2f} ppm".format(
                *unconjugated(folder)
            )
        )
        print_table(
            "The worst source",
            [
                "Nucleus",
                "`mrsinode sequence`",
                "Noise",
                "mm",
                "ppm",
                "Height, %",
                "Phase, °",
                "mm with an axis flipped",
            ],
            (grid_row(folder, *grid, PLACEMENTS[n % 3]) for n, grid in enumerate(GRIDS)),
        )
        plans = [("slam", *sizes, seed) for sizes in ((48, 8), (32, 6)) for seed in (3, 4, 5)]
        plans += [("slim", 32, 6, 3), ("slim", 32, 6, None)]
        print_table(
            "fSLAM, errors in per cent",
            ["Method", "Encodes", "Texture", *TISSUES, "Heart with an axis flipped"],
            (plan_row(folder, *plan, PLACEMENTS[(n + 1) % 3]) for n, plan in enumerate(plans)),
        )


if __name__ == "__main__":
    main()
