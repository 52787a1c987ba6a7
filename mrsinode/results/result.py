"""A finished reconstruction, and the files that it is saved as."""

from collections.abc import Iterable
from importlib import import_module
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

from gadgets.chain.run import Run
from mrsinode.report import recon_page
from mrsinode.report.page import page_template
from mrsinode.results.dicom import DicomExport, Named, warn_of_altered_identity
from mrsinode.results.mrsinmrs import checklist
from mrsinode.results.staging import SUMMARY, files_under, require_free, staged_folder
from mrsinode.results.summary import summarise, write_json
from mrsinode.results.tables import fit_rows, write_csv
from protocols.nifti import write_spectra, write_volume
from protocols.nifti.bids import sidecar
from recon_core.model.spectra import Spectra

LABELS = "compartments.nii"


class Result:
    """What `recon` and `fit` return.

    Attributes
    ----------
    spectra
        The signals, as `Spectra`.
    """

    def __init__(
        self,
        run: Run,
        spectra: Spectra,
        inputs: list[dict[str, Any]],
        paths: Iterable[Path] = (),
        export: DicomExport | None = None,
    ) -> None:
        self.spectra, self._export = spectra, export
        self._run, self._inputs, self._paths = run, inputs, tuple(paths)
        warn_of_altered_identity(run)

    @property
    def warnings(self) -> list[str]:
        """What a reader of the spectra must know."""
        self._run.settle()
        return list(self._run.warnings)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`, less what is known only on saving."""
        self._run.settle()
        return summarise(self._run, self.spectra, self._inputs)

    @property
    def table(self) -> list[dict[str, Any]]:
        """The rows of `results.csv`, ready for `pandas.DataFrame`; none without a fit."""
        self._run.settle()
        return list(fit_rows(self._run.fit, self.spectra)) if self._run.fit else []

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write DICOM, NIfTI-MRS, the summary and the report. Returns the report's path."""
        folder = Path(folder)
        require_free(folder, overwrite)
        with staged_folder(folder, overwrite, self._paths) as stage:
            self._write(stage)
        return folder / "report.html"

    def _write(self, stage: Path) -> None:
        run, spectra = self._run, self.spectra
        run.settle()
        started = perf_counter()
        export = self._export or DicomExport(run, spectra)
        _write_objects(stage / "dicom", export.spectra())
        _write_objects(stage / "dicom", export.images())
        _write_objects(stage / "dicom", export.segmentation())
        _write_objects(stage / "dicom-water", export.water())
        for stem, own, header in (
            ("spectra", spectra, run.header),
            ("water", spectra.water, run.header.of_water()),
        ):
            if own:
                write_spectra(stage / f"{stem}.nii", own, header, export.study.remark)
                write_json(stage / f"{stem}.json", sidecar(own, header))
        if (parts := spectra.compartments) and parts.image.min() >= 0:
            write_volume(stage / LABELS, parts.image.astype("i4"), parts.grid.affine)
        if run.fit:
            write_csv(stage / "results.csv", fit_rows(run.fit, spectra))
            write_csv(stage / "mrsinmrs.csv", checklist(run, spectra, run.fit))
        for stem, picture in run.maps.items():
            (stage / "maps").mkdir(exist_ok=True)
            write_volume(stage / "maps" / f"{stem}.nii", picture.values, picture.grid.affine)
        run.timings_s["writing"] = perf_counter() - started
        summary = self.summary | {"placeholders": sorted(export.study.placeholders)}
        (stage / "report.html").write_text(recon_page(run, summary), "utf-8", errors="replace", newline="\n")
        write_json(stage / SUMMARY, summary | {"outputs": [*files_under(stage), SUMMARY]})


def load_writers() -> None:
    """Load what the first `save` would, for a caller who has to wait anyway."""
    for module in ("nibabel", "filelock", "PIL.ImageDraw", "PIL.ImageFont", "PIL.PngImagePlugin"):
        import_module(module)
    page_template()


def _write_objects(folder: Path, objects: Iterable[Named]) -> None:
    for name, content in objects:
        folder.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
