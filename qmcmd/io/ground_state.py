"""The spin of an atom's or a molecule's ground state, as up minus down electrons.

Atoms follow Hund's rule, and diatomic molecules their count of valence electrons. A larger
molecule has the lowest spin if the octet rule can be met. Otherwise only the user can tell.
"""

import numpy as np
import scipy.optimize
from scipy.sparse.csgraph import connected_components

SUBSHELLS = 1, 1, 3, 1, 3, 1, 5  # orbitals of 1s, 2s, 2p, 3s, 3p, 4s and 3d
NOBLE_GASES = 2, 10, 18
# Neutral molecules with 4 to 8 valence electrons, where sigma and pi levels compete.
DIATOMIC_SPINS = {
    **dict.fromkeys([(4, 4), (4, 12), (12, 12), (6, 6)], 0),  # Be2, BeMg, Mg2, C2
    **dict.fromkeys([(5, 5), (13, 13), (5, 7), (7, 13), (6, 14), (14, 14)], 2),
}


def valence_electrons(numbers: np.ndarray) -> np.ndarray:
    return numbers - np.select([numbers > 10, numbers > 2], [10, 2], 0)


def ground_spin(numbers: np.ndarray, charge: int) -> int | None:
    """What the composition tells; None where states of two spins compete."""
    electrons = int(numbers.sum()) - charge
    bonding = [number for number in sorted(numbers.tolist()) if number not in NOBLE_GASES]
    if len(numbers) == 1:
        return _hund(electrons)
    if len(bonding) == 1:  # beside noble gases, which a cation binds
        return _hund(bonding[0] - charge) if charge <= 0 or bonding[0] == 1 else None
    if len(bonding) != 2:
        return electrons % 2
    first, second = valence_electrons(np.array(bonding)).tolist()
    valence = first + second - charge
    if bonding[0] == 1:
        return 2 if valence == 6 else valence % 2  # NH has two electrons in its pi level
    if not 4 <= valence <= 8:
        return 2 if valence == 12 else valence % 2  # and O2 has in its pi*
    if charge:
        return None
    is_ionic = min(first, second) <= 2 and max(first, second) >= 6
    return valence % 2 if is_ionic else DIATOMIC_SPINS.get((bonding[0], bonding[1]))


def may_have_high_spin(numbers: np.ndarray, bonds: np.ndarray, charge: int) -> bool:
    """Whether a part of a larger system calls for more than the lowest spin. `bonds` is (M, M)."""
    count, parts = connected_components(bonds)
    # Which part holds a charge is not known.
    for chosen in [parts >= 0] if charge else [parts == part for part in range(count)]:
        own = numbers[chosen]
        if len(own) <= 2:
            spin = ground_spin(own, charge)
            if spin is None or spin > 1:
                return True
        elif _missing_electrons(own, bonds[chosen][:, chosen], charge) > 1:
            return True
    return False


def _hund(electrons: int) -> int:
    for orbitals in SUBSHELLS:
        if electrons <= 2 * orbitals:
            return min(electrons, 2 * orbitals - electrons)
        electrons -= 2 * orbitals
    return electrons % 2


def _missing_electrons(numbers: np.ndarray, bonds: np.ndarray, charge: int) -> int:
    """From the octets of the Lewis structure with the most pi bonds."""
    valence, neighbours = valence_electrons(numbers), bonds.sum(1)
    takes_octet = valence >= 4
    if not takes_octet.any():
        return 0
    # Hydrogen, helium, the metals and boron need no orbitals but those that they use.
    orbitals = np.where(takes_octet, 4, np.maximum(neighbours, numbers <= 2))
    pairs = np.argwhere(np.triu(bonds & np.outer(takes_octet, takes_octet)))
    pi_bonds = 0
    if len(pairs):
        ends = np.eye(len(numbers))[pairs].sum(1).T
        room = scipy.optimize.LinearConstraint(ends, ub=np.maximum(4 - neighbours, 0))
        ones = np.ones(len(pairs))
        best = scipy.optimize.milp(-ones, constraints=room, integrality=ones, bounds=(0, 2))
        pi_bonds = round(-best.fun)
    # A cation such as CH3+ has an empty orbital, and no lone pair to share it with.
    empty = min(max(charge, 0), np.sum(takes_octet & (neighbours == 3)))
    needed = 2 * (orbitals.sum() - empty - pi_bonds) - bonds.sum()
    return int(needed - valence.sum() + charge)
