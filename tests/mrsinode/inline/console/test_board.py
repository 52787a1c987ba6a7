"""The drawing grid, and drawings on their way from the page."""

import base64
import zlib
from itertools import permutations, product

import numpy as np
import pytest

from mrsinode.inline.console.board import Board, Drawing
from recon_core.errors import InputError
from recon_core.model.geometry import transform
from recon_core.model.volume import Volume
from recon_core.phantoms.phantom import oblique_axes
from tests.support.console import drawing
from tests.support.receiving import noise_volume

LESION = {"value": 300, "name": " left\tlesion\n"}


def test_any_orientation_runs_left_back_and_up_with_each_voxel_in_its_place():
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        image = noise_volume(axes=oblique_axes(6, -9, 5)[list(order)] * np.array(signs)[:, None])
        board = Board.of(image)
        assert board.sides() == [["R", "L"], ["A", "P"], ["F", "H"]]
        assert (board.affine.diagonal()[:3] / board.spacing_mm > 0.9).all()
        shown = np.indices(board.shape).reshape(3, -1).T
        own = transform(np.linalg.solve(image.affine, board.affine), shown)
        assert len(shown) == image.data.size and np.allclose(own, own.round())
        assert np.array_equal(board.values(image).ravel(), image.data[tuple(own.round().astype(int).T)])


def test_an_oblique_axis_is_named_by_two_sides():
    c, s = np.cos(0.5), np.sin(0.5)
    board = Board.of(noise_volume(axes=[[c, s, 0], [-s, c, 0], [0, 0, 1]]))
    assert board.sides() == [["RA", "LP"], ["AL", "PR"], ["F", "H"]]


def test_a_large_image_is_thinned_along_its_finest_axes(monkeypatch):
    monkeypatch.setattr("mrsinode.inline.console.board.MAX_VOXELS", 130)
    image = noise_volume(axes=np.eye(3))
    board = Board.of(image)
    assert board.shape == (6, 5, 4)
    assert np.array_equal(board.values(image), image.data[::2, ::2])


@pytest.mark.parametrize("value", [0, 7, np.nan])
def test_a_blank_image_has_a_picture(value):
    image = Volume(np.full((3, 4, 1), value), np.eye(4))
    assert not Board.of(image).picture(image).any()


def test_a_drawing_becomes_a_mask_at_its_place():
    image = noise_volume(axes=[[0, 1, 0], [0, 0, -1], [-1, 0, 0]])
    board = Board.of(image)
    indices = np.zeros(board.shape)
    indices[0, 0, 0], indices[3, 2, 7] = 1, 3
    labels = [{"value": 1, "name": "brain", "automatic": True}, {"value": 2, "name": "unused"}, LESION]
    mask = Drawing(**drawing("a", indices, labels)).as_mask(board, image)
    assert (mask.label_names, mask.automatic) == ({1: "brain", 300: "left lesion"}, (1,))
    assert np.allclose(
        transform(mask.affine, np.argwhere(mask.data == 300)), transform(image.affine, np.array([2, 2, 0]))
    )


def test_a_persian_name_keeps_its_spelling():
    image, name = noise_volume(axes=np.eye(3)), "ضایعه\u200cها"
    sent = drawing("a", np.ones(image.data.shape), [{"value": 1, "name": name + "\u202e"}])
    assert Drawing(**sent).as_mask(Board.of(image), image).label_names == {1: name}


@pytest.mark.parametrize(
    ("fill", "labels", "voxels", "cause"),
    [
        (0, [LESION], None, "Nothing is drawn"),
        (2, [LESION], None, "does not match"),
        (1, [LESION, LESION], None, "does not match"),
        ([1, 2, 1, 2], [LESION, {"value": 1, "name": "LEFT lesion"}], None, "same name"),
        (1, [{"value": 1, "name": "Other"}], None, "all that has no label"),
        (1, [LESION], "not base64 é", "damaged"),
        (1, [LESION], base64.b64encode(zlib.compress(bytes(10**7))).decode(), "not of this image's size"),
    ],
    ids=range(7),
)
def test_a_faulty_drawing_is_refused(fill, labels, voxels, cause):
    image = noise_volume(axes=np.eye(3))
    sent = drawing("a", np.broadcast_to(fill, image.data.shape), labels)
    with pytest.raises(InputError, match=cause):
        Drawing(**sent | {"voxels": voxels or sent["voxels"]}).as_mask(Board.of(image), image)
