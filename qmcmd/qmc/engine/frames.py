"""A measurement in atomic units, as a frame in those of ASE."""

from ase import Atoms

from qmcmd.core import units
from qmcmd.core.system import System
from qmcmd.io.electrons import stated
from qmcmd.io.frame import FACTORS, Frame, with_errors
from qmcmd.io.ground_state import ground_spin
from qmcmd.io.hdf5 import Tree
from qmcmd.io.size_correction import PARTS
from qmcmd.qmc.observables.measurement import Measurement, SizeCorrection


def to_frame(
    atoms: Atoms, system: System, result: Measurement, history: Tree, pseudopotentials: str
) -> Frame:
    spin = abs(system.spins[0] - system.spins[1]) + 1
    is_plain = spin <= 2 and ground_spin(atoms.numbers, system.charge) == spin - 1
    is_worth_saying = system.charge or stated(atoms) or atoms.has("initial_charges")
    electrons: Tree = {"pseudopotentials": pseudopotentials}
    if is_worth_saying or not is_plain:
        electrons |= {"charge": system.charge, "spin": spin}
    warnings, parts = result.warnings, result.size_correction
    if rollbacks := history["rollbacks"]:
        warnings += (f"The optimisation diverged or met a NaN; rollbacks: {rollbacks}.",)
    return Frame.of(
        atoms,
        estimates={
            name: estimate.scaled(factor)
            for name, factor in FACTORS.items()
            if (estimate := getattr(result, name)) is not None
        },
        force_covariance=result.force_covariance * units.FORCE**2,
        samples=result.samples,
        optimization={
            "energies": history["energies"] * units.ENERGY,
            "variances": history["variances"] * units.ENERGY**2,
        },
        observables=with_errors(result.observables) or None,
        size_correction=None if parts is None else _size_correction(parts),
        warnings=warnings,
        electrons=electrons,
        method=history["method"],
    )


def _size_correction(correction: SizeCorrection) -> Tree:
    tree: Tree = {part: {} for part in PARTS}
    for part, estimates in correction.parts.items():
        for name, estimate in estimates.items():
            tree[part][name], tree[part][f"{name}_error"] = estimate.scaled(FACTORS[name])
    curves = correction.structure_factor
    return tree | {
        "remaining": {name: size * FACTORS[name] for name, size in correction.remaining.items()},
        "twists": correction.twists,
        "structure_factor": curves | {name: curves[name] / units.LENGTH for name in ("k", "fit_k")},
    }
