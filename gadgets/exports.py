"""A result as DICOM objects, the same for files, streams and C-STORE."""

from collections.abc import Iterator

from gadgets.panels import Picture
from gadgets.preview import preview_rgb, signal_map
from gadgets.run import Run
from protocols.dicom.common import Study, to_bytes
from protocols.dicom.images import map_objects, picture_object
from protocols.dicom.spectroscopy import spectroscopy_objects
from recon_core.model.spectra import Spectra

Named = tuple[str, bytes]


def result_maps(run: Run, spectra: Spectra) -> dict[str, Picture]:
    """Every map of a result, by its file stem."""
    maps = {"map": signal_map(spectra)} if spectra.grid.size > 1 else {}
    if compartments := spectra.compartments:
        maps["mask"] = Picture("Compartments", compartments.image, compartments.grid)
    return maps | run.maps


class DicomExport:
    """File names and Part 10 bytes. All objects of one export share their study and series."""

    def __init__(self, run: Run, spectra: Spectra) -> None:
        self.run, self.result, self.study = run, spectra, Study(run.header)

    def spectra(self) -> Iterator[Named]:
        for stem, dataset in spectroscopy_objects(self.study, self.result, partial=self.run.partial):
            yield f"{stem}.dcm", to_bytes(dataset)

    def water(self) -> Iterator[Named]:
        if water := self.result.water:
            for stem, dataset in spectroscopy_objects(
                self.study, water, water=True, partial=self.run.partial
            ):
                yield f"{stem}.dcm", to_bytes(dataset)

    def images(self) -> Iterator[Named]:
        for stem, picture in result_maps(self.run, self.result).items():
            for index, dataset in enumerate(
                map_objects(self.study, picture.title, picture.values, picture.grid)
            ):
                yield f"{stem}_{index:03d}.dcm", to_bytes(dataset)
        yield "preview.dcm", to_bytes(picture_object(self.study, "preview", preview_rgb(self.result)))
