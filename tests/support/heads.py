"""A head with its reference brain, and what scanners and diseases do to it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from readers.volumes import read_anatomy, read_volume
from recon_core.model.volume import Volume
from tests.support.data import real

LESIONS = {"dark": (0.35, 0.35), "cystic": (0.15, 0.15), "bright": (1.8, 1.8), "necrotic": (0.35, 1.7)}


def dice(first, second):
    return 2 * np.count_nonzero(first & second) / (np.count_nonzero(first) + np.count_nonzero(second))


def on_grid_of(target, labels):
    change = np.linalg.solve(labels.affine, target.affine)
    return ndimage.affine_transform(
        labels.data, change, output_shape=target.data.shape, order=0, mode="nearest"
    )


@cache
def real_head():
    """`head-t1`. Its labels are model-labelled, by another method than ours."""
    anatomy = read_anatomy(real("anatomy/head-t1"))
    labels = on_grid_of(anatomy, read_volume(real("anatomy/head-labels.nii.gz")))
    return Head(anatomy.data, anatomy.affine, labels == 1)


@dataclass(frozen=True, eq=False)
class Head:
    data: np.ndarray
    affine: np.ndarray
    brain: np.ndarray

    @property
    def volume(self):
        return Volume(self.data.astype(np.float32), self.affine)

    @property
    def spacing(self):
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def centre(self):
        return np.argwhere(self.brain).mean(axis=0)

    @property
    def white(self):
        return np.percentile(self.data[self.brain], 75)

    def axis(self, patient_axis):
        return int(np.argmax(np.abs(self.affine[patient_axis, :3] / self.spacing)))

    def distance_mm(self, index):
        grids = np.indices(self.data.shape, np.float32, sparse=True)
        return np.sqrt(sum(((g - i) * mm) ** 2 for g, i, mm in zip(grids, index, self.spacing, strict=True)))

    def towards(self, direction):
        """The step of indices for 1 mm in a direction of the patient."""
        return np.linalg.solve(self.affine[:3, :3], direction / np.linalg.norm(direction))

    def regridded(self, matrix, origin, shape):
        """On the grid whose index i is this one's `matrix @ i + origin`."""
        data, brain = (
            ndimage.affine_transform(own.astype(np.float32), matrix, origin, tuple(shape), order=1)
            for own in (self.data, self.brain)
        )
        return Head(data, self.affine @ np.block([[matrix, np.c_[origin]], [np.eye(4)[3]]]), brain > 0.5)

    def oblique(self, voxel_mm=(1.7, 2.0, 2.6), field_mm=250):
        matrix = Rotation.from_euler("xyz", [35, -50, 110], True).as_matrix() * voxel_mm
        matrix = matrix / self.spacing[:, None]
        shape = np.round(field_mm / np.array(voxel_mm)).astype(int)
        return self.regridded(matrix, self.centre - matrix @ shape / 2, shape)

    def noisy(self, share):
        first, second = share * self.white * np.random.default_rng(0).normal(size=(2, *self.data.shape))
        return replace(self, data=np.hypot(self.data + first, second))

    def shaded(self):
        """By a surface coil, whose gain falls about eightfold across the brain."""
        away = self.distance_mm(self.centre + 125 * self.towards([1, 2, 0.5]))
        return replace(self, data=self.data * (0.1 + 3 / (1 + (away / 70) ** 2) ** 1.5)).noisy(0.02)

    def slices(self, patient_axis, count, step_mm, thickness_mm, offset_mm=0.0):
        """Parallel to the image's own, about the brain's centre."""
        axis = self.axis(patient_axis)
        step, thickness = (max(round(mm / self.spacing[axis]), 1) for mm in (step_mm, thickness_mm))
        centre = self.centre + offset_mm * self.towards(np.eye(3)[patient_axis])
        first = round(centre[axis] - (step * (count - 1) + thickness - 1) / 2)
        taken = first + step * np.arange(count)[:, None] + np.arange(thickness)
        data, brain = (own.take(taken, axis, mode="clip").mean(axis + 1) for own in (self.data, self.brain))
        change = np.eye(4)
        change[axis, axis], change[axis, 3] = step, first + (thickness - 1) / 2
        return Head(data, self.affine @ change, brain > 0.5)

    def with_lesion(self, kind, direction, radius_mm=20):
        """A ball that breaks the brain's surface by 5 mm and is cut off there. Also where it is."""
        step = self.towards(direction)
        ray = self.centre[:, None] + step[:, None] * np.arange(120)
        surface_mm = np.flatnonzero(ndimage.map_coordinates(self.brain, ray, order=0))[-1]
        away = self.distance_mm(self.centre + (surface_mm - radius_mm + 5) * step)
        size = 2 * np.round(2 / self.spacing).astype(int) + 1
        lesion = (away < radius_mm) & ndimage.minimum_filter(self.brain, size)
        white = np.percentile(self.data[self.brain & (away < 2 * radius_mm)], 75)
        levels = np.where(away < radius_mm - 4, *LESIONS[kind])
        levels = white * levels * np.random.default_rng(0).normal(1, 0.05, levels.shape)
        return replace(self, data=np.where(lesion, levels, self.data)), lesion
