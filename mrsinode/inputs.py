"""Loading what comes with a scan: its chain config, masks and maps."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from gadgets.chain.config import Config
from gadgets.chain.run import Inputs
from readers.encode_table import read_encode_table
from readers.scans import blaming
from readers.text import read_text
from readers.trajectory import read_trajectory
from readers.volumes import read_anatomy, read_map, read_mask
from recon_core.errors import InputError
from recon_core.model.header import Exam
from recon_core.model.volume import Volume

File = str | PathLike[str]
MAX_CONFIG_BYTES = 1 << 20


def as_paths(files: File | Sequence[File] | None) -> list[Path]:
    if files is None:
        return []
    return [Path(files)] if isinstance(files, str | PathLike) else [Path(file) for file in files]


def read_config(file: File | None) -> Config:
    if file is None:
        return Config()
    with blaming(Path(file)):
        config = Config.parse(read_text(Path(file), MAX_CONFIG_BYTES))
        config.stages(has_mask=False)  # so that a wrong key is blamed on this file
        return config


def read_inputs(
    mask: File | Sequence[File] | None = None,
    sens: File | None = None,
    b0: File | None = None,
    anatomy: File | None = None,
    profile: File | None = None,
    encodes: File | None = None,
    trajectory: File | None = None,
    t2star: File | None = None,
) -> Inputs:
    image, exam = (None, None) if anatomy is None else read_images(Path(anatomy))
    return Inputs(
        mask=read_mask(as_paths(mask)) if as_paths(mask) else None,
        sens=None if sens is None else read_map(Path(sens), channels=True),
        b0=None if b0 is None else read_map(Path(b0)),
        trajectory=None if trajectory is None else read_trajectory(Path(trajectory)),
        t2star=None if t2star is None else read_map(Path(t2star)),
        anatomy=image,
        anatomy_exam=exam,
        profile=None if profile is None else _read_profile(Path(profile)),
        encodes=None if encodes is None else read_encode_table(Path(encodes)),
    )


def read_images(path: Path) -> tuple[Volume, Exam | None]:
    """A NIfTI image, or a DICOM series with its examination."""
    if path.name.lower().endswith((".nii", ".nii.gz", ".hdr", ".img")):
        return read_anatomy(path), None
    from readers.dicom.series import read_series

    with blaming(path):
        return read_series(path)


def _read_profile(path: Path) -> Volume:
    profile = read_map(path, channels=True)
    if profile.data.shape[3] > 1 or not profile.data.any():
        raise InputError(
            f"{path} must be one map that is not all zero. For a map of each channel, use --sens."
        )
    return profile
