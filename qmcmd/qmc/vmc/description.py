"""The method of a calculation in words, as a run prints and stores it."""

from qmcmd.core.ranks import Ranks
from qmcmd.qmc.vmc.state import VMCState
from qmcmd.qmc.vmc.twists import grid_of, symmetry_of
from qmcmd.settings import VMCSettings


def describe(vmc: VMCState, settings: VMCSettings, ranks: Ranks) -> dict[str, str]:
    (setup, psi, walkers, _), choice = vmc, settings.estimators
    system, method, symmetry = setup.system, setup.method, symmetry_of(setup.system, settings)
    parameters = psi.model.layout.unpack(psi.parameters)["orbitals"]
    steps = settings.optimization_steps
    found: dict[str, list] = {
        "wave function": [
            f"neural Slater-Jastrow-backflow, {len(psi.parameters)} parameters",
            psi.model.settings.precision,
        ],
        "starting model": [psi.origin],
        **{name: [text] for name, text in psi.model.orbitals.describe(parameters).items()},
        "optimisation": [
            f"natural gradient, at most {settings.optimization.most_steps} steps"
            if steps is None
            else f"natural gradient, {steps} steps",
            steps is None and f"stopping rule from step {method.fewest_steps}",
            method.stiff_modes and f"warm Newton steps in {method.stiff_modes} modes",
        ],
        "sampler": [
            "surrogate transitions" if method.is_swept else "Hamiltonian Monte Carlo",
            f"{ranks.sum(walkers.total)} walkers",
            method.is_guided and "guiding function",
            method.moves_per_sample > 1 and f"{method.moves_per_sample} moves per sample",
        ],
        "estimators": [
            "space warp" if system.has_pseudopotentials else choice.hellmann_feynman.upper(),
            f"Pulay term in {choice.pulay} form",
            choice.acceptance_trick and method.moves_per_sample == 1 and "acceptance trick",
            f"node cutoff {choice.cutoff}",
            choice.control_variates and "control variates",
            method.shrinkage and "shrinkage of the orbital response",
        ],
    }
    if setup.first_cell is not None:
        grid = "{} x {} x {}".format(*grid_of(system, setup.first_cell, settings))
        found["twists"] = [
            f"{grid} grid, {len(setup.twists)} distinct" if setup.twists.any() else "Gamma",
            system.twist.any() and "shifted by ({:g} {:g} {:g})".format(*system.twist),
            symmetry and len(symmetry.rotations) > 1 and f"{len(symmetry.rotations)} symmetries",
        ]
        found["size corrections"] = ["one-body and two-body" if settings.bulk else "none"]
    if settings.dmc:
        found["projection"] = [
            "fixed-phase" if setup.twists.any() else "fixed-node",
            "diffusion Monte Carlo without branching",
            bool(setup.hamiltonian.semilocal and setup.hamiltonian.semilocal.orders)
            and "locality approximation",
            "forces stay variational",
        ]
    return {name: ", ".join(filter(None, parts)) for name, parts in found.items()}
