"""The options of one call, turned into what the readers and the chain take."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path, PurePath
from pkgutil import resolve_name
from typing import Any

from gadgets.chain.config import Config
from gadgets.chain.inputs import AUTOMATIC, INPUTS, Inputs
from gadgets.quantify.settings import FitSettings, prior_file
from mrsinode.options import READING, SHORTHANDS, SIDE_SCANS, File
from readers.masks.nrrd import detached
from readers.scans import blaming
from readers.source import ReadOptions
from readers.text import read_text
from recon_core.compartments.overlay import overlay
from recon_core.errors import InputError
from recon_core.model.volume import Volume

MAX_CONFIG_BYTES = 1 << 20
Files = list[tuple[str, Path]]  # each with its role


def as_paths(files: File | Sequence[File] | None) -> list[Path]:
    if files is None:
        return []
    return [Path(files)] if isinstance(files, str | PathLike) else [Path(file) for file in files]


def spellings(path: PurePath) -> set[str]:
    """How a message may write a file and its folder: with either separator, or escaped as OSError does."""
    texts = (str(path), str(path.parent / "_")[:-1])
    return {form for text in texts for form in (text, text.replace("\\", "/"), repr(text)[1:-1])}


def means_water(sens: File | None, base: Path = Path()) -> bool:
    """Whether `--sens` asks for maps from the water reference, and names no file."""
    return str(sens).lower() == "water" and not (base / str(sens)).is_file()


def means_auto(name: str, file: File, base: Path = Path()) -> bool:
    """Whether this value of an option asks to segment the anatomy, and names no file."""
    return name in AUTOMATIC and str(file).strip().lower() == "auto" and not (base / file).is_file()


def read_input(name: str, paths: list[Path]) -> Any:
    return resolve_name(INPUTS[name].reader)(paths if INPUTS[name].several else paths[0])


def read_config(file: File | None) -> Config:
    if file is None:
        return Config()
    with blaming(Path(file)):
        config = Config.parse(read_text(Path(file), MAX_CONFIG_BYTES))
        config.stages(has_mask=False)  # so that a wrong key is blamed on this file
        return config


class Given:
    """Options by their names in `mrsinode.options`. Nothing is read from a file until it is asked for."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.options = {name: value for name, value in options.items() if value is not None}
        self.settings = dict(self.options.get("settings", {}))
        if means_water(self.options.get("sens")):
            self.settings["sens.from_water"] = bool(self.options.pop("sens"))
        for name, key in SHORTHANDS.items():
            if (value := self.options.get(name)) is not None:
                self.settings[key] = str(value) if isinstance(value, PathLike) else value
        self.sides = self.named(*SIDE_SCANS)
        reading: dict[str, Any] = {option.name: self.options.get(option.name) for option in READING}
        self.reading = ReadOptions(**reading, shared=bool(self.sides))
        self.side_reading = replace(self.reading, measurement=None, aside=True)
        self.files = self.named(*INPUTS, "config")

    def paths(self, name: str) -> list[Path]:
        """Without the word auto."""
        return [path for path in as_paths(self.options.get(name)) if not means_auto(name, path)]

    def automatic(self, name: str) -> bool:
        """Whether the word auto is among the option's values."""
        return any(means_auto(name, path) for path in as_paths(self.options.get(name)))

    def named(self, *names: str) -> Files:
        return [(name, path) for name in names for path in self.paths(name)]

    def voxel_files(self) -> Files:
        """Those that detached headers name, for their checksums. Ask once the inputs have been read."""
        return [(name, file) for name, path in self.named(*AUTOMATIC, "anatomy") for file in detached(path)]

    def config(self) -> Config:
        """The command line beats the file."""
        config = read_config(self.options.get("config")).choosing(self.options.get("method"))
        return config.setting(self.settings)

    def priors(self, config: Config) -> Files:
        """The files of prior knowledge that the config names. This also checks all its settings."""
        stages, _ = config.stages(has_mask=bool(self.paths("mask")) or self.automatic("mask"))
        files = [prior_file(own.preset) for _, own in stages if isinstance(own, FitSettings)]
        return [("prior", path) for path in files if path]

    def inputs(self) -> Inputs:
        """Read from their files, or segmented from the anatomy."""
        automatic = [name for name in AUTOMATIC if self.automatic(name)]
        if automatic and not self.paths("anatomy"):
            raise InputError(f"--{automatic[0]} auto needs an image to segment. Give a T1 with --anatomy.")
        if "tissues" in automatic and self.paths("tissues"):
            raise InputError("--tissues is either auto or files. Give one of the two.")
        read = {name: self._read(name) for name in INPUTS}
        for name in automatic:
            with blaming(self.paths("anatomy")[0]):
                found = _segmented(name, read["anatomy"])
            read[name] = overlay(found, read[name]) if read[name] else found
        return Inputs(**read)

    def _read(self, name: str) -> Any:
        paths = self.paths(name)
        if name == "mask" and (structures := self.options.get("structures")):
            return resolve_name(INPUTS[name].reader)(paths, structures)
        return read_input(name, paths) if paths else None


def _segmented(name: str, anatomy: Volume) -> Volume:
    from readers.tissues import from_labels
    from recon_core.segmentation.head import NOTE, segment_head

    head = segment_head(anatomy, tissues=name == "tissues")
    notes = tuple(note for note in head.notes if note != NOTE)  # `Inputs.notes` says it, for either role
    head = replace(head, name=f"--{name} auto", notes=notes, exam=anatomy.exam)
    return from_labels(head) if name == "tissues" else head
