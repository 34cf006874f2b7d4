"""The order in which transforms are composed, by a quarter turn and a shift, which do not commute.

Registration is replaced by the true motions. Each takes a voxel of the clearest image to the other image's, and every
expected place is worked out by hand.
"""

import numpy as np
from numpy.testing import assert_allclose

import perk_cli
from perk_cli.files.grid import Grid
from perk_cli.load import realignment
from perk_cli.load.image_set import ImageSet, Origin
from perk_cli.motion.registration import Verdict
from perk_cli.runtime.journal import Journal

SHAPE = (21, 21, 21)
GRID = Grid(SHAPE, np.eye(4))
TURN = np.array([[0, -1, 0, 20], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
"""(x, y, z) goes to (20 − y, x, z): a quarter turn about the centre."""
SHIFT = np.array([[1, 0, 0, 3], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
"""(x, y, z) goes to (x + 3, y, z)."""


def spot(centre, height):
    squares = sum((axis - at) ** 2 for axis, at in zip(np.indices(SHAPE), centre, strict=True))
    return (height * np.exp(-squares / 4)).astype(np.float32)


def realign(monkeypatch, volumes, grids, motions):
    """Into the first image's frame. `motions` are by the height of each image's spot."""
    monkeypatch.setattr(realignment, "register", lambda _, moving, __: Verdict("moved", motions[round(moving.max())]))
    protocol = perk_cli.load_protocol(
        {
            "scans": [{"sequence": "se", "te_ms": [10, 20, 30][: len(volumes)]}],
            "latent": {"T2": {"prior": "loguniform", "range_ms": [10, 300]}},
        }
    )
    origins = [Origin(f"image {row}", f"{row}.nii", shot=row) for row in range(len(volumes))]
    image_set = ImageSet(protocol, GRID, [volume.ravel(order="F") for volume in volumes], origins, {}, None, {})
    return realignment.realigned(image_set, grids, frame=0, named=False, threads=1, journal=Journal(chatty=False))


def assert_spot(image, centre, height):
    assert_allclose(np.nan_to_num(image).reshape(SHAPE, order="F"), spot(centre, height), atol=1e-3 * height)


def test_the_motion_comes_before_the_step_to_another_grid(monkeypatch):
    # The turn takes (12, 7, 10) to (13, 12, 10), which is voxel (10, 12, 10) of a grid that starts 3 mm further on.
    volumes = [spot((12, 7, 10), 100), spot((10, 12, 10), 50)]
    result = realign(monkeypatch, volumes, [GRID, Grid(SHAPE, SHIFT)], {50: TURN})
    assert_spot(result.images[0], (12, 7, 10), 100)
    assert_spot(result.images[1], (12, 7, 10), 50)


def test_a_faint_frame_is_reached_by_way_of_the_clearest_image(monkeypatch):
    # The clearest image's (12, 7, 10) is shifted to (15, 7, 10) in the frame, and turned to (13, 12, 10) in the last.
    volumes = [spot((15, 7, 10), 10), spot((12, 7, 10), 100), spot((13, 12, 10), 50)]
    result = realign(monkeypatch, volumes, [GRID] * 3, {10: SHIFT, 50: TURN})
    for image, height in zip(result.images, (10, 100, 50), strict=True):
        assert_spot(image, (15, 7, 10), height)
    record, names = result.registration, [image.name for image in result.protocol.images]
    assert (record["grid"], record["reference"]) == (names[0], names[1])
    # The frame's centre (10, 10, 10) is the clearest image's (7, 10, 10), and the last one's (10, 7, 10).
    assert_allclose(record["shots"][2]["translation_mm"], [0, -3, 0])
    assert_allclose(record["shots"][2]["rotation_deg"], [0, 0, 90])
