"""A result as DICOM objects, the same for files, streams and C-STORE."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from gadgets.chain.run import Run
from mrsinode.results.preview import preview_rgb, signal_map
from protocols.dicom.common import Study, identity_warnings, to_bytes
from protocols.dicom.images import map_objects, picture_object
from protocols.dicom.segmentation import segmentation_object
from protocols.dicom.spectroscopy import spectroscopy_attributes
from recon_core.errors import InputError
from recon_core.model.picture import Picture
from recon_core.model.spectra import Spectra

Named = tuple[str, bytes]


def warn_of_altered_identity(run: Run) -> None:
    for warning in identity_warnings(run.header.exam):
        run.warn(warning)


def automatic_remark(run: Run) -> str:
    """Which of the labels that went into a result are mrsinode's own segmentation."""
    said = []
    if (mask := run.inputs.mask) and "mask" in run.used and mask.automatic:
        said.append(f"The mask is automatic in these labels: {', '.join(map(str, sorted(mask.automatic)))}.")
    if (tissues := run.inputs.tissues) and "tissues" in run.used and tissues.automatic:
        said.append("The tissues of the fit are automatic.")
    return " ".join(said)


class DicomExport:
    """File names and Part 10 bytes. A live run makes each object once, so what is sent is what is saved."""

    def __init__(self, run: Run, spectra: Spectra) -> None:
        self.run, self.result = run, spectra
        self.study = Study(run.header, run.checksum, automatic_remark(run))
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

    def segmentation(self) -> Iterator[Named]:
        """The mask, if one was used. Failing to write it costs only a warning."""
        self.run.settle()
        return self._once("segmentation", self._segmentation)

    def _once(self, kind: str, make: Callable[[], Iterator[Named]]) -> Iterator[Named]:
        if self.run.live and kind not in self.made:
            self.made[kind] = list(make())
        yield from self.made[kind] if self.run.live else make()

    def _spectra(self, spectra: Spectra, water: bool) -> Iterator[Named]:
        objects = spectroscopy_attributes(self.study, spectra, water=water, partial=self.run.header.partial)
        for stem, dataset in objects:
            yield f"{stem}.dcm", to_bytes(dataset)

    def _segmentation(self) -> Iterator[Named]:
        if not ((mask := self.run.inputs.mask) and "mask" in self.run.used):
            return
        try:
            content = to_bytes(segmentation_object(self.study, mask, self.run.inputs.anatomy))
        except Exception as error:  # whose text might quote a name
            cause = error if isinstance(error, InputError) else f"The cause is a {type(error).__name__}."
            self.run.warn(f"The mask was not written as DICOM SEG. {cause}")
        else:
            yield "segmentation.dcm", content

    def _images(self) -> Iterator[Named]:
        for stem, picture in self.maps.items():
            slices = map_objects(
                self.study, picture.title, picture.values, picture.grid, picture.unit, picture.signed
            )
            for index, dataset in enumerate(slices):
                yield f"{stem}_{index:03d}.dcm", to_bytes(dataset)
        yield "preview.dcm", to_bytes(picture_object(self.study, "preview", self.preview))
