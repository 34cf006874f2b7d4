"""Smoothing a κ map, against the definition of a full width at half maximum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from perk_cli.b1.methods import smooth_within
from tests.helpers import perk, read, save

SHAPE, CENTRE = (41, 41, 41), (20, 20, 20)


def shares_of_peak(response, offsets):
    """The response at each axis's offset to either side of the centre, over that at the centre."""
    steps = np.diag(offsets)
    return [response[tuple(CENTRE + step)] / response[CENTRE] for step in (*steps, *-steps)]


@pytest.mark.parametrize("fwhm_voxels", [(4, 4, 4), (8, 4, 2)])
def test_a_point_falls_to_half_at_half_the_width(fwhm_voxels):
    point = np.zeros(SHAPE)
    point[CENTRE] = 1
    response = smooth_within(point, np.ones(SHAPE, bool), np.array(fwhm_voxels, float))
    assert_allclose(shares_of_peak(response, np.array(fwhm_voxels) // 2), 0.5, rtol=1e-6)
    assert response.sum() == pytest.approx(1)


@pytest.mark.parametrize(("voxel_mm", "voxels_in_6_mm"), [((2, 2, 2), (3, 3, 3)), ((1.5, 3, 6), (4, 2, 1))])
def test_smooth_is_a_full_width_in_mm(voxel_mm, voxels_in_6_mm):
    kappa = np.ones(SHAPE)
    kappa[CENTRE] = 1.4
    for angle in (60, 120):
        save(f"fa{angle}.nii", 1000 * np.sin(np.radians(angle * kappa)), np.diag([*voxel_mm, 1.0]))
    perk("kappa dam --images fa60.nii fa120.nii --flip-deg 60 --smooth 12")
    assert_allclose(shares_of_peak(read("kappa.nii.gz") - 1, voxels_in_6_mm), 0.5, rtol=1e-3)
