import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qmcmd.core import lattice
from qmcmd.core.kernels.pairs import own_images, pairs
from qmcmd.core.kernels.waves import cos_sin

seeds = st.integers(0, 2**32)
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
BOX = np.array(list(itertools.product(range(-4, 5), repeat=3)))


def random_cell(random):
    return np.diag(random.uniform(3, 7, 3)) + random.uniform(-0.8, 0.8, (3, 3))


def skew(cell, random):
    cell = cell.copy()
    for _ in range(4):
        row, other = random.permutation(3)[:2]
        cell[row] += random.integers(-3, 4) * cell[other]
    return cell


@quick
@given(seeds)
def test_reduction_finds_the_same_short_basis_from_any_basis(seed):
    random = np.random.default_rng(seed)
    cell = random_cell(random)
    skewed = skew(cell, random)
    transform = lattice.reduction(skewed)
    assert round(abs(np.linalg.det(transform))) == 1
    lengths = np.sort(np.linalg.norm(transform @ skewed, axis=1))
    assert np.isclose(lengths[0], np.sort(np.linalg.norm(BOX @ cell, axis=1))[1])
    assert np.allclose(lengths, np.sort(np.linalg.norm(lattice.reduction(cell) @ cell, axis=1)))


@quick
@given(seeds)
def test_minimum_image_equals_a_search(seed):
    random = np.random.default_rng(seed)
    cell = random_cell(random)
    vector = random.uniform(-1, 1, 3) @ cell
    found = lattice.minimum_image(vector + 7 * cell[1], skew(cell, random))
    assert np.isclose(np.linalg.norm(found), np.linalg.norm(vector + BOX @ cell, axis=1).min())


@settings(quick, max_examples=8)
@given(seeds)
def test_pairs_and_own_images_hold_every_neighbour_within_the_radius(seed):
    random = np.random.default_rng(seed)
    cell, radius = random_cell(random), random.uniform(2, 6)
    points = random.uniform(size=(3, 3)) @ cell
    images = lattice.image_counts(cell, radius)
    parts = [pairs(points, None, cell, images), *[own_images(cell, images)] * len(points)]
    found = np.sqrt(np.concatenate([part.squares.ravel() for part in parts]))
    every = np.linalg.norm(points[:, None, None] - points[:, None] + BOX @ cell, axis=-1).ravel()
    assert np.allclose(
        np.sort(found[found < radius]), np.sort(every[(every > 0) & (every < radius)])
    )


def test_polynomial_cosine_and_sine_are_exact_to_rounding():
    turns = np.linspace(-3, 3, 1001)
    exact = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    assert np.abs(np.subtract(cos_sin(turns), exact)).max() < 1e-14
    assert np.abs(np.subtract(cos_sin(turns.astype("float32")), exact)).max() < 2e-6
