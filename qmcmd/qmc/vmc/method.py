"""The parts of the method that depend on the system. They are decided here, once."""

from typing import NamedTuple

import numpy as np

from qmcmd.core.lattice import wigner_seitz_radius
from qmcmd.core.system import System
from qmcmd.qmc.optimization import stopping
from qmcmd.settings import VMCSettings

FEWEST_SHRUNK_ATOMS = 16  # fewer have too few force components to tell signal from noise
WALKERS_PER_MODE, MOST_MODES = 8, 64  # each stiff mode adds about variance / walkers to the energy
STIFF_RATE = 0.9  # of a Newton step
# With pseudopotentials a sample costs about ten moves, so a correlated one is a waste; and a short
# stretch of their spiky variance is level by chance.
PSEUDOPOTENTIAL_MOVES, PSEUDOPOTENTIAL_STEPS = 4, 200
MOLECULES_STEP_MOVES = 2  # four would take two fifths of an optimisation step
# Sweeps gain nothing on 32 electrons at rs 1.95. Their steps go as rs, and would outgrow the atoms.
FEWEST_SWEPT, LARGEST_SWEPT_RS = 48, 1.7
SWEPT_MOVES = 2  # to a sample
# Past two electrons, most of a molecule's response to a bend or a turn lies outside the stiff
# modes, so all must follow: these factors on the warm steps and on their rate see to that. Fewer
# steps at a higher rate raise water's variance by a quarter.
MOLECULES_WARM_STEPS, MOLECULES_WARM_RATE = 6, 2


class Method(NamedTuple):
    is_swept: bool  # by `sampling/surrogate.py`, and else moved by `sampling/hmc.py`
    is_guided: bool  # see `sampler.weight_of`
    moves_per_sample: int
    moves_per_step: int  # of the optimisation
    fewest_steps: int  # before the stopping rule may end it
    stiff_modes: int  # see `natural_gradient.stiff_steps`
    least_warm_factor: int  # on `warm_steps`
    warm_rate: float
    stiff_rate: float  # more steps share the same total
    shrinkage: bool  # see `observables/orbital_response.py`
    removes_net_force: bool  # which is noise if Psi moves with the nuclei

    @classmethod
    def of(
        cls,
        system: System,
        settings: VMCSettings,
        is_neural: bool = True,
        first_cell: np.ndarray | None = None,
    ) -> "Method":
        """A continued run gives its `first_cell`, so that a strain does not change its method."""
        choice, has_cores = settings.estimators, system.has_pseudopotentials
        # The paper's cutoffs keep the paper's density, and both ends of single moves.
        is_default, moves = choice.cutoff == "each_end", PSEUDOPOTENTIAL_MOVES if has_cores else 1
        per_step = moves if system.cell is not None else min(moves, MOLECULES_STEP_MOVES)
        may_shrink = choice.shrinkage and choice.control_variates and choice.epsilon != "scan"
        is_large = system.cell is not None and len(system.numbers) >= FEWEST_SHRUNK_ATOMS
        modes = min(settings.sampling.walkers // WALKERS_PER_MODE, MOST_MODES)
        is_swept = is_neural and is_default and _suits_sweeps(system, first_cell)
        lags, rate = system.cell is None and system.electrons > 2, settings.optimization.warm_rate
        least_warm_factor = MOLECULES_WARM_STEPS if lags else 1
        return cls(
            is_swept=is_swept,
            is_guided=is_default,
            moves_per_sample=max(moves, is_swept * SWEPT_MOVES) if is_default else 1,
            moves_per_step=per_step * settings.optimization.moves,
            fewest_steps=PSEUDOPOTENTIAL_STEPS if has_cores else stopping.FEWEST_STEPS,
            stiff_modes=modes if system.cell is None else 0,  # bands follow the nuclei
            least_warm_factor=least_warm_factor,
            warm_rate=min(MOLECULES_WARM_RATE * rate, 1) if lags else rate,
            stiff_rate=STIFF_RATE / least_warm_factor,
            shrinkage=is_neural and is_default and may_shrink and is_large and not has_cores,
            removes_net_force=is_neural,
        )


def _suits_sweeps(system: System, first_cell: np.ndarray | None) -> bool:
    """A core's electrons need steps of their own, and a pseudopotential's moves cost little."""
    is_light = not any(ion.has_core or ion.potential for ion in system.ions)
    rs = system.rs if first_cell is None else wigner_seitz_radius(first_cell, system.electrons)
    is_dense = rs is not None and rs <= LARGEST_SWEPT_RS
    return is_light and is_dense and system.electrons >= FEWEST_SWEPT
