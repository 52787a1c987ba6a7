"""A result as DICOM objects, the same for files, streams and C-STORE."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from gadgets.chain.run import Run
from mrsinode.results.preview import preview_rgb, signal_map
from protocols.dicom.common import Study, identity_warnings, to_bytes
from protocols.dicom.images import map_objects, picture_object
from protocols.dicom.spectroscopy import spectroscopy_objects
from recon_core.model.picture import Picture
from recon_core.model.spectra import Spectra

Named = tuple[str, bytes]


def warn_of_altered_identity(run: Run) -> None:
    for warning in identity_warnings(run.header.exam):
        run.warn(warning)


class DicomExport:
    """File names and Part 10 bytes. A live run makes each object once, so what is sent is what is saved."""

    def __init__(self, run: Run, spectra: Spectra) -> None:
        self.run, self.result, self.study = run, spectra, Study(run.header, run.checksum)
        self.made: dict[str, list[Named]] = {}
        warn_of_altered_identity(run)

    @cached_property
    def maps(self) -> dict[str, Picture]:
        """Every map of the result, by its file stem."""
        self.run.settle()
        maps = {"map": signal_map(self.result)} if self.result.grid.size > 1 else {}
        if (compartments := self.result.compartments) and compartments.image.min() >= 0:
            maps["mask"] = Picture("Compartments", compartments.image, compartments.grid)
        return maps | self.run.maps

    @cached_property
    def preview(self) -> np.ndarray:
        return preview_rgb(self.result, self.run.header.partial)

    def spectra(self) -> Iterator[Named]:
        return self._once("spectra", lambda: self._spectra(self.result, water=False))

    def water(self) -> Iterator[Named]:
        water = self.result.water
        return self._once("water", lambda: self._spectra(water, water=True) if water else iter(()))

    def images(self) -> Iterator[Named]:
        return self._once("images", self._images)

    def _once(self, kind: str, make: Callable[[], Iterator[Named]]) -> Iterator[Named]:
        if self.run.live and kind not in self.made:
            self.made[kind] = list(make())
        yield from self.made[kind] if self.run.live else make()

    def _spectra(self, spectra: Spectra, water: bool) -> Iterator[Named]:
        objects = spectroscopy_objects(self.study, spectra, water=water, partial=self.run.header.partial)
        for stem, dataset in objects:
            yield f"{stem}.dcm", to_bytes(dataset)

    def _images(self) -> Iterator[Named]:
        for stem, picture in self.maps.items():
            slices = map_objects(
                self.study, picture.title, picture.values, picture.grid, picture.unit, picture.signed
            )
            for index, dataset in enumerate(slices):
                yield f"{stem}_{index:03d}.dcm", to_bytes(dataset)
        yield "preview.dcm", to_bytes(picture_object(self.study, "preview", self.preview))
