"""E and dE/dp, where p is the 3 M nuclear coordinates and then the six Voigt strains of a cell.

    dE/dp = <dH/dp> + 2 Re <chi (E_L - E) conj(O - <O>)> - <terms of zero mean>

O is d log Psi / dp, chi the cutoff at nodes, and every mean counts both ends of a move. Numbers in
brackets are the paper's equations; this one is (6) with (26).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.types import Array, Geometry
from qmcmd.core.lattice import ISOTROPIC, UNIT_STRAINS, volume
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.estimators.hellmann_feynman import ESTIMATORS
from qmcmd.estimators.pulay import pulay_term
from qmcmd.qmc.hamiltonian.coulomb import CoulombEnergy
from qmcmd.qmc.hamiltonian.hamiltonian import LocalEnergy
from qmcmd.qmc.observables.accumulator import Accumulator, Sample, Values, Weighted
from qmcmd.qmc.observables.control_variates import Regression
from qmcmd.qmc.observables.diagnostics import FEW, Drift, Tails, walker_fractions
from qmcmd.qmc.observables.terms import Terms, centred, pulay_part, terms_of
from qmcmd.qmc.wavefunction.response import coordinate_count
from qmcmd.settings import EstimatorSettings


def coulomb_derivative(
    form: str, potential: CoulombEnergy, charges: np.ndarray, drift: Array
) -> Array:
    """dV/dp (p,) of one walker: (11) with the short-range pull in the given form, and (21)."""
    short_range = potential.nucleus_pairs.sum_by_source(ESTIMATORS[form], drift, potential.kappa)
    forces = potential.smooth_forces + short_range * charges[:, None]
    strains = jnp.zeros(0) if potential.kappa is None else _in_voigt_order(potential.virial)
    return jnp.concatenate([-forces.ravel(), strains])


def kinetic_derivative(energy: LocalEnergy, geometry: Geometry) -> tuple[Array, Array]:
    """dT/dp (p,) = -<sum_i Re conj(g_ia) g_ib>, g = grad log Psi: its shear, and its trace.

    The trace is -2 T of (21) in its Laplacian form. That has the same mean, lighter tails at
    nodes, and cancels the potential's cusps. The shear loses sum_i (d_a A_ib + 2 Re g_ia A_ib),
    which has no mean for any field A. With the determinants' gradient as A, it takes nine tenths
    of the variance with it, and all of it for plane waves.
    """
    zeros = jnp.zeros(coordinate_count(geometry))
    if geometry.cell is None:
        return zeros, zeros
    g, (field, d_log_psi) = energy.derivatives.gradient, energy.derivatives.field
    tensor = (g.conj().T @ g).real - d_log_psi.sum(0) - 2 * g.real.T @ field
    shear = _in_voigt_order(jnp.trace(tensor) / 3 * np.eye(3) - tensor)
    return zeros.at[-6:].set(shear), zeros.at[-6:-3].set(-2 / 3 * energy.kinetic.real)


def _in_voigt_order(tensor: Array) -> Array:
    return jnp.tensordot(UNIT_STRAINS, tensor, 2)


class EnergyDerivative(Accumulator):
    """`translation_invariant` says that the exact forces sum to zero, so their sum is noise.

    `projector` (p, p) symmetrises dE/dp, as twists that stand for their images need.
    """

    def __init__(
        self,
        system: System,
        weights: np.ndarray,
        settings: EstimatorSettings,
        epsilon: float,
        translation_invariant: bool,
        projector: np.ndarray | None = None,
    ) -> None:
        super().__init__(system, weights)
        self.settings, self.epsilon, self._invariant = settings, epsilon, translation_invariant
        self._regression = Regression(system.ions, system.cell is not None, translation_invariant)
        self.projector = projector
        self._tails, self._drifts = Tails(), [Drift() for _ in weights]

    def per_walker(self, sample: Sample) -> Weighted:
        return terms_of(self.settings, sample, self.epsilon)

    def reduce(self, sample: Weighted, twist: int) -> None:
        """The fit and the diagnostics see single samples."""
        super().reduce(sample, twist)
        targets = centred(self.settings, sample, self._sums[twist])
        total, (weight, terms) = targets[0], sample
        if terms.controls is not None:
            self._regression.add(terms.controls, targets)
            total = total - self._regression.preview(terms.controls)[0]
        self._tails.add(self._symmetric(total))
        self._drifts[twist].add(terms.energy.real, weight)

    def values(self, ranks: Ranks, group: Ranks | None = None) -> Values:
        self._regression.solve(ranks)  # one fit serves all twists
        return super().values(ranks, group)

    def finalise(self, means: Terms, ranks: Ranks, single: Terms | None = None) -> Values:
        """The jackknife's pseudo-values in closed form, or the values of a `single` sample."""
        terms, energy, d_log_psi = (
            single or means,
            ranks.mean(means.energy),
            ranks.mean(means.d_log_psi),
        )
        operator, pulay = terms.operator, self.pulay(terms, energy, d_log_psi)
        if single is None:
            # Centring on the sample's own means shrinks a covariance by that of the means.
            bias = pulay_term(means.energy, means.d_log_psi, energy, d_log_psi)
            pulay += bias / (ranks.count(bias) - 1)
        total = operator + pulay
        if terms.controls is not None:
            corrections = self._regression.correction(terms.controls, ranks)
            total, operator = total - corrections[0], operator - corrections[1]
        variance = terms.square - 2 * (terms.energy * np.conj(energy)).real + abs(energy) ** 2
        return self.named(terms.energy.real, total, operator, pulay) | {"variance": variance}

    def pulay(self, terms: Terms, energy: Any, d_log_psi: Any) -> np.ndarray:
        """2 Re chi (E_L - E) conj(O - <O>), as (W, p): (26), or (7) without <O>."""
        return pulay_part(self.settings, terms, energy, d_log_psi)

    def named(self, energy: np.ndarray, *parts: np.ndarray) -> Values:
        """Forces, stress and pressure (16), from dE/dp (W, p), its operator and its Pulay part."""
        d_log_psi, values = self._symmetric(np.stack(parts)), {"energy": energy}
        forces = -d_log_psi[..., : self.system.positions.size].reshape(3, len(energy), -1, 3)
        if self._invariant:
            # Larger charges are far noisier, so they take the larger share of the net force.
            fractions = np.array([[ion.charge**3.0] for ion in self.system.ions])
            forces[0] -= forces[0].sum(1, keepdims=True) * fractions / fractions.sum()
        values["forces"], values["hellmann_feynman_forces"], values["pulay_forces"] = forces
        if self.system.cell is not None:
            stresses = d_log_psi[..., -6:] / volume(self.system.cell)
            values["stress"], values["virial_stress"], _ = stresses
            values["pressure"], _, values["pulay_pressure"] = -stresses @ ISOTROPIC / 3
        return values

    def _symmetric(self, d_log_psi: np.ndarray) -> np.ndarray:
        return d_log_psi if self.projector is None else d_log_psi @ self.projector

    def with_pulay(self, values: Values, pulay: np.ndarray) -> Values:
        """With a further part (W, p) of the Pulay term."""
        more = self.named(np.zeros(len(pulay)), pulay, 0 * pulay, pulay)
        return values | {name: values[name] + each for name, each in more.items()}

    def warnings(self, final: Values, ranks: Ranks, others: np.ndarray | float) -> tuple[str, ...]:
        """`others` (p,) is the squared error of what is added to dE/dp elsewhere.

        Single samples are seen under the fit so far, which may leave a spike that the last fit
        cancels. So a spike counts only if the walkers' `final` values show it too.
        """
        d_log_psi = [
            final[n].reshape(len(final[n]), -1) for n in ("forces", "stress") if n in final
        ]
        by_walker = walker_fractions(np.hstack(d_log_psi), ranks)
        warnings, fractions = [], np.minimum(self._tails.fractions(ranks, others), by_walker)
        if self._invariant and len(self.system.ions) == 1:
            fractions[:3] = 0  # the force on a lone atom is reported as exactly zero
        if fractions.max() > 0.5:
            atom = int(fractions.argmax()) // 3
            name = f"force on atom {atom}" if atom < len(self.system.ions) else "stress"
            warnings.append(
                f"{FEW} samples carry {fractions.max():.0%} of the variance of the {name}, so its "
                "error bar is itself uncertain. Take more samples, or optimise for longer."
            )
        trend, error = ranks.mean_and_error(np.hstack([each.trends() for each in self._drifts]))
        if abs(trend) > 4 * error + 1e-9:
            warnings.append(
                "The energy drifted while it was measured, so the walkers were not in equilibrium."
            )
        return tuple(warnings)
