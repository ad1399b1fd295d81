"""The energy of a composition that no label has."""

import numpy as np
import pytest
import toy

from qmcmd.core.estimate import Estimate
from qmcmd.potential.training import consistency, regression
from qmcmd.potential.training.rows import Rows

pytestmark = pytest.mark.xdist_group("fitting")
ALL_ELECTRONS, VALENCE = {1: -13.6, 2: -79.0}, {1: -13.6, 8: -432.0}  # free atoms, in eV


def label(seed, heavy, free):
    """The toy liquid does not tell the elements apart, so they differ by their constants alone."""
    atoms = toy.shaken(seed)
    atoms.numbers[np.random.default_rng(seed).permutation(len(atoms))[:heavy]] = max(free)
    frame = toy.noisy_label(atoms, np.random.default_rng(seed), loudness=0.1)
    energy, error = frame.estimates["energy"]
    frame.estimates["energy"] = Estimate(energy + sum(map(free.get, atoms.numbers)), error)
    return frame


def fitted(free, heavy=3, start=None):
    labels = [label(seed, heavy, free) for seed in range(6)]
    basis = start.basis if start else regression.basis_for([labels[0].bare_atoms()], 1.9, 30)
    rows = [Rows.of(basis, each) for each in labels]
    if start:
        consistency.check_start(start, rows)
    return regression.fit(basis, rows, start)


def miss(potential, heavy, free):
    """With its stated error."""
    frame = label(9, heavy, free)
    energy, error = potential.assess(frame.bare_atoms()).frame.estimates["energy"]
    return abs(energy - frame.estimates["energy"].mean), error


def test_one_more_helium_atom_has_about_its_energy():
    assert miss(fitted(ALL_ELECTRONS), 4, ALL_ELECTRONS)[0] < 15  # it brings 65 eV


@pytest.mark.parametrize("free", [ALL_ELECTRONS, VALENCE])
def test_the_error_covers_another_composition_and_stays_small_at_the_labels_own(free):
    potential = fitted(free)
    off, error = miss(potential, 4, free)
    assert off < 3 * error
    assert max(miss(potential, 3, free)) < 2


def test_labels_of_a_second_composition_are_taken_and_fix_a_third():
    potential = fitted(VALENCE, 5, fitted(VALENCE))
    assert max(miss(potential, 4, VALENCE)) < 2
