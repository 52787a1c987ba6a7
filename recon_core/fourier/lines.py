"""Every channel's Fourier image, built up line by line while a scan runs.

The coil weights depend on all the encodes, so the channels stay apart. What is left for the scan's end is to
add its last few lines, find the weights, and combine.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recon_core.coils.wsvd import combine, gram
from recon_core.fourier.encoding import axis_encoding, grid_encoding_matrix
from recon_core.model.geometry import Shape, as_shape
from recon_core.model.kspace import KSpace
from recon_core.parallel import chunks, in_threads, serial_blas

LINES_AT_ONCE = 4  # that are added to the image, which takes a pass through all of it
MAX_PLANE = 256  # voxels across the lines, past which a line would take too long to add
CACHED_VALUES = 1 << 16  # in a temporary array
TRIAL_LINES, LEAST_FILL = 8, 0.25  # after which lines that are so empty, on average, show it is no raster


@dataclass(frozen=True, eq=False)
class Hybrid:
    """The channel images `weight` × (`image` + `across` @ `lines`), as planes across `axis`."""

    image: np.ndarray  # (planes, voxels of a plane, channels, time)
    across: np.ndarray  # (voxels of a plane, lines)
    lines: np.ndarray  # (planes, lines, channels, time)
    weight: np.float32
    shape: Shape
    axis: int

    def combined(self, vectors: np.ndarray) -> np.ndarray:
        """The image (voxels, time), with the channels combined by `vectors` (voxels, channels)."""

        def of_plane(plane: int, voxels: np.ndarray) -> np.ndarray:
            own, lines = vectors[voxels] * self.weight, self.lines[plane]
            folded = (self.across[:, :, None] * own[:, None].conj()).reshape(len(own), -1)
            return folded @ lines.reshape(-1, lines.shape[-1]) + combine(own, self.image[plane])

        return self._by_planes(of_plane, self.image.shape[3:])

    def channels(self) -> np.ndarray:
        """Every channel's image: (voxels, channels, time)."""
        return self._from_channels(lambda images: images, self.image.shape[2:])

    def grams(self) -> np.ndarray:
        """Each voxel's Gram matrix of the channels."""
        return self._from_channels(gram, self.image.shape[2:3] * 2)

    def _from_channels(self, work: Callable[[np.ndarray], np.ndarray], each: tuple[int, ...]) -> np.ndarray:
        _, count, channels, points = self.image.shape

        def of_plane(plane: int, _: np.ndarray) -> np.ndarray:
            lines, results = self.lines[plane].reshape(-1, channels * points), []
            for part in chunks(count, CACHED_VALUES // (channels * points)):
                images = (self.across[part] @ lines).reshape(-1, channels, points)
                images += self.image[plane, part]
                images *= self.weight
                results.append(work(images))
            return np.concatenate(results)

        return self._by_planes(of_plane, each)

    def _by_planes(self, work: Callable[[int, np.ndarray], np.ndarray], each: tuple[int, ...]) -> np.ndarray:
        planes, count = self.image.shape[:2]
        voxels = np.moveaxis(np.arange(planes * count).reshape(self.shape), self.axis, 0).reshape(planes, -1)
        result = np.empty((planes * count, *each), np.complex64)

        def fill(plane: int) -> None:
            result[voxels[plane]] = work(plane, voxels[plane])

        in_threads(fill, range(planes))
        return result


class Lines:
    """Follows the changes to one k-space. The transform is linear, so a repeat is one more change.

    Lines run along the axis on which the first two encodes differ. A scan that is no raster is given up.
    """

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        nothing: np.ndarray = np.empty(0, np.complex64)
        self._data = self._image = self._lines = nothing
        self._k: list[np.ndarray] = []  # of each row of the k-space
        self._axis = -1  # until there are two encodes
        self._usable = True
        self._changes: dict[int, np.ndarray] = {}  # by row, on the line that the scan is on
        self._waiting: list[np.ndarray] = []  # the k of each of `_lines`
        self._added = self._turns = 0

    def add(self, data: np.ndarray, row: int, k: np.ndarray, change: np.ndarray) -> None:
        """`change` has been added to a row of `data` (shots, channels, time), whose k is (1 or time, 3)."""
        if not self._usable or len(k) > 1:
            return self._give_up()
        self._data = data
        if row == len(self._k):
            self._k.append(k[0])
        if self._axis < 0 < row:
            self._axis = int(np.argmax(np.abs(self._k[1] - self._k[0])))
            planes, count = self.shape[self._axis], int(np.prod(self._plane))
            if count > MAX_PLANE:
                return self._give_up()
            self._image = np.zeros((planes, count, *change.shape), np.complex64)
            self._lines = np.empty((planes, LINES_AT_ONCE, *change.shape), np.complex64)
        if self._changes and np.delete(self._k[row] - self._k[min(self._changes)], self._axis).any():
            self._turns += 1
            if self._turns >= TRIAL_LINES and self._added < LEAST_FILL * self._turns * len(self._image):
                return self._give_up()
            self._end_line()
        if len(self._waiting) == LINES_AT_ONCE:
            self._add_lines()
        self._changes[row] = self._changes[row] + change if row in self._changes else change.copy()
        self._added += 1
        return None

    def hybrid(self, kspace: KSpace, shape: Shape, weight: float) -> Hybrid | None:
        """None unless `kspace` still is these very shots, or their first samples, and the grid is ours.

        It holds until the next `add`.
        """
        data, own = kspace.data, self._data
        if not (self._usable and self._axis >= 0 and shape == self.shape):
            return None
        if (data.ctypes.data, data.strides, data.shape[1]) != (own.ctypes.data, own.strides, own.shape[1]):
            return None
        if not np.array_equal(kspace.encodes, self._k):
            return None
        if self._changes:
            self._end_line()
        image, lines = self._image[..., : kspace.points], self._lines[..., : kspace.points]
        lines = lines[:, : len(self._waiting)]
        return Hybrid(image, self._across(), lines, np.float32(weight), shape, self._axis)

    @property
    def _plane(self) -> Shape:
        return as_shape([1 if axis == self._axis else n for axis, n in enumerate(self.shape)])

    def _across(self) -> np.ndarray:
        return grid_encoding_matrix(np.array(self._waiting), self._plane).conj().T.astype(np.complex64, "C")

    @serial_blas()
    def _end_line(self) -> None:
        k, planes = np.array([self._k[row] for row in self._changes]), len(self._lines)
        along = axis_encoding(k[:, self._axis], planes).conj().T.astype(np.complex64)
        into = self._lines.reshape(planes, LINES_AT_ONCE, -1)[:, len(self._waiting)]
        np.matmul(along, np.reshape(list(self._changes.values()), (len(k), -1)), out=into)
        self._waiting.append(k[0])
        self._changes = {}

    def _add_lines(self) -> None:
        across = self._across()

        def add(plane: int) -> None:
            image, lines = (own[plane].reshape(own.shape[1], -1) for own in (self._image, self._lines))
            for part in chunks(image.shape[1], CACHED_VALUES // len(image)):
                image[:, part] += across @ lines[:, part]

        with serial_blas():
            in_threads(add, range(len(self._image)))
        self._waiting = []

    def _give_up(self) -> None:
        self._usable, self._changes = False, {}
        self._data = self._image = self._lines = np.empty(0, np.complex64)
