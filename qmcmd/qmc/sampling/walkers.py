"""Where walkers start, and how they follow the nuclei."""

import numpy as np

from qmcmd.core.kernels import compiler
from qmcmd.core.kernels.placement import namespace, on_device, where_the_data_is
from qmcmd.core.kernels.types import AnyArray
from qmcmd.core.lattice import wrap
from qmcmd.core.system import System


def first_step(system: System) -> float:
    """A leapfrog step in bohr from which the adaptation starts."""
    return 0.3 / max(ion.charge for ion in system.ions)


def place(system: System, count: int, random: np.random.Generator) -> np.ndarray:
    """(count, N, 3) electrons around the nuclei, leaving atoms about neutral and unpolarised."""
    charges = np.array([ion.charge for ion in system.ions])
    homes = np.repeat(np.arange(len(charges)), charges)
    shell = np.concatenate([np.arange(charge) for charge in charges])
    is_inner = (shell < 2) & (not system.has_pseudopotentials)
    widths = np.where(is_inner, 0.8 / charges[homes], 0.8)
    up, down = system.spins
    # Slots are dealt to the spins in turn, and the majority spin takes those that are left.
    turns = np.argsort(np.concatenate([2 * np.arange(up), 2 * np.arange(down) + 1]))
    slots = np.argsort(turns) % len(homes)
    offsets = random.standard_normal((count, system.electrons, 3)) * widths[slots, None]
    return wrap(system.positions[homes[slots]] + offsets, system.cell)


def follow(electrons: np.ndarray, old: System, new: System) -> np.ndarray:
    """Strain walkers (W, N, 3) with the cell, and shift each electron with its nearest nuclei."""
    origins = old.positions
    if old.cell is not None and new.cell is not None:
        stretch = np.linalg.solve(old.cell, new.cell)
        electrons, origins = electrons @ stretch, origins @ stretch

    # One walker's pairs fit a CPU's cache.
    parts = [on_device(electrons)] if compiler.gpu_memory() else electrons[:, None]
    return np.concatenate([_shifted(each, origins, new.positions, new.cell) for each in parts])


@where_the_data_is()
def _shifted(
    electrons: AnyArray, old: np.ndarray, new: np.ndarray, cell: np.ndarray | None
) -> AnyArray:
    xp, vectors = namespace(electrons), electrons[:, :, None] - old
    if cell is not None:
        vectors -= xp.round(vectors @ xp.linalg.inv(cell)) @ cell
    weights = (xp.sum(vectors**2, axis=-1) + 1e-12) ** -2
    return wrap(electrons + weights @ (new - old) / weights.sum(-1, keepdims=True), cell)
