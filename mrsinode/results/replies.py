"""A result as the MRD messages that go back to a client."""

from collections.abc import Iterable, Iterator

import numpy as np

from gadgets.chain.run import Run
from mrsinode.results.dicom import DicomExport, Named
from protocols.mrd.carrier import carrier_image
from protocols.mrd.image import COMPLEX, RGB, Image, Meta
from protocols.mrd.wire import Id, Message, encode
from recon_core import DISCLAIMER
from recon_core.model.geometry import Grid, transform
from recon_core.model.header import Header
from recon_core.model.picture import Picture
from recon_core.model.readout import placement
from recon_core.model.spectra import Compartments, Spectra

# Clients want one shape in a series, so each map and each carrier has its own.
SPECTRA_SERIES, RUNNING_SERIES, PREVIEW_SERIES, FIRST_MAP_SERIES, FIRST_CARRIER_SERIES = 0, 1, 2, 10, 1000
FIRE_SPECTRUM_FLAGS = 32
NUMBERS = 1 << 16  # that an image's index or series can take


def _slice_placement(grid: Grid, index: int) -> tuple[float, ...]:
    middle = (np.array(grid.shape) - 1) / 2
    return placement(transform(grid.affine, np.array([middle[0], middle[1], index])), grid.axes)


def _meta(run: Run, role: str, title: str) -> Meta:
    comment = f"{title}. {'PARTIAL scan. ' * run.header.partial}{DISCLAIMER}"
    meta = {
        "DataRole": [role],
        "Keep_image_geometry": ["1"],
        "SeriesDescription": [f"mrsinode {title}"],
        "ImageComments": [comment],
        "Warnings": list(run.warnings),
        "ScansUsed": [run.header.scans_used] * bool(run.header.scans_used),
    }
    return {name: values for name, values in meta.items() if values}


def spectrum_images(run: Run, spectra: Spectra, series: int, title: str) -> Iterator[Message]:
    """FIRE's convention: conjugated, as [read][phase][time]. One image for each slice or compartment."""
    shared = _meta(run, "Spectroscopy", title) | {
        "SiemensControl_SpectroData": ["bool", "true"],
        "SiemensDicom_RealDwellTime": ["int", str(round(spectra.dwell_s * 1e9))],
        "Method": [spectra.method],
    }
    index, steps = 0, spectra.frame_steps()
    for number, (frame, frame_name) in enumerate(zip(spectra.data, spectra.frame_names(), strict=True)):
        stated = {f"Frame{key}": [str(value)] for key, value in steps[number].items()}
        parts: list[tuple[np.ndarray, Grid, int, Meta]]
        if compartments := spectra.compartments:
            parts = [
                (fid[None, None], compartments.box(label), 0, {"Label": [str(label)], "Name": [name]})
                for fid, label, name in zip(frame, compartments.labels, compartments.names, strict=True)
            ]
        else:
            parts = [(frame[:, :, z], spectra.grid, z, {}) for z in range(spectra.grid.shape[2])]
        for place, (data, grid, z, own) in enumerate(parts):
            index += 1
            across, thickness = grid.fov_mm[1], grid.thickness_mm or grid.spacing_mm[2]
            image = Image(
                np.conjugate(data[None], dtype=np.complex64),
                (spectra.points / grid.shape[1] * across, across, thickness),
                _slice_placement(grid, z),
                shared | own | stated | ({"Frame": [frame_name]} if frame_name else {}),
                COMPLEX,
                series,
                index % NUMBERS,
                FIRE_SPECTRUM_FLAGS,
                (0, place, 0, 0, number, 0),
            )
            yield Message(Id.IMAGE, image)


def running_images(run: Run, spectra: Spectra) -> Iterator[Message]:
    """The spectra so far, in a series of their own."""
    return spectrum_images(run, spectra, RUNNING_SERIES, f"running {spectra.method} spectra")


def _map_images(run: Run, picture: Picture, series: int) -> Iterator[Message]:
    grid, values = picture.grid, np.nan_to_num(picture.values).astype(np.float32)
    fov = (*grid.fov_mm[:2], grid.thickness_mm or grid.spacing_mm[2])
    for z in range(grid.shape[2]):
        data, meta = values[None, None, :, :, z].swapaxes(2, 3), _meta(run, "Image", picture.title)
        where, counters = _slice_placement(grid, z), (0, z, 0, 0, 0, 0)
        image = Image(data, fov, where, meta, series=series, index=z + 1, counters=counters)
        yield Message(Id.IMAGE, image)


def rehearse() -> None:
    """Make and drop the replies to a one-point result: first uses take longer than a scan's own do."""
    grid = Grid((1, 1, 1), np.ones(3))
    parts = Compartments((1,), ("",), np.ones(grid.shape, int), grid)
    spectra = Spectra(np.zeros((1, 1, 1), np.complex64), 1.0, 1e8, "1H", 0.0, grid, "", compartments=parts)
    for message in Replies(Run(Header(1e8)), spectra, dicom=True).spectra():
        encode(message.id, message.value)


class Replies:
    """Send `spectra()` first. DICOM objects go as message 1018 with `dicom`, and in images with `carrier`."""

    def __init__(self, run: Run, spectra: Spectra, dicom: bool = False, carrier: bool = False) -> None:
        self.run, self.result, self.dicom, self.carrier = run, spectra, dicom, carrier
        self.export = DicomExport(run, spectra)
        self.carriers = 0

    def spectra(self) -> Iterator[Message]:
        yield from spectrum_images(self.run, self.result, SPECTRA_SERIES, f"{self.result.method} spectra")
        yield from self._objects(self.export.spectra())

    def pictures(self) -> Iterator[Message]:
        for series, picture in enumerate(self.export.maps.values(), FIRST_MAP_SERIES):
            yield from _map_images(self.run, picture, series)
        rgb = self.export.preview.transpose(2, 0, 1)[:, None].astype(np.uint16)
        fov = (float(rgb.shape[3]), float(rgb.shape[2]), 1.0)
        where = placement(self.result.grid.centre_mm, self.result.grid.axes)
        image = Image(rgb, fov, where, _meta(self.run, "Image", "preview"), RGB, PREVIEW_SERIES, 1)
        yield Message(Id.IMAGE, image)
        yield from self._objects(self.export.images())
        yield from self._objects(self.export.segmentation())  # last, for a client that stops at it

    def _objects(self, objects: Iterable[Named]) -> Iterator[Message]:
        for name, content in objects if self.dicom or self.carrier else ():
            if self.dicom:
                yield Message(Id.DICOM, (name, content))
            if self.carrier:
                series = FIRST_CARRIER_SERIES + self.carriers % (NUMBERS - FIRST_CARRIER_SERIES)
                self.carriers += 1
                yield Message(Id.IMAGE, carrier_image(name, content, series))
