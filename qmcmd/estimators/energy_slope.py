"""E and dE/dp, where p is the 3 M nuclear coordinates and then the six Voigt strains of a cell.

    dE/dp = <dH/dp> + 2 Re <chi (E_L - E) conj(O - <O>)> - <terms of zero mean>

O is d log Psi / dp, chi the cutoff at nodes, and every mean counts both ends of a move. Numbers in
brackets are the paper's equations; this one is (6) with (26).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.lattice import ISOTROPIC, UNIT_STRAINS, volume
from qmcmd.estimators.control_variates import Regression
from qmcmd.estimators.cutoffs import cutoff_factor, end_factor
from qmcmd.estimators.estimator import Estimator, Local, Sample, Values
from qmcmd.estimators.hellmann_feynman import ESTIMATORS
from qmcmd.estimators.pulay import acceptance_average, pulay_term
from qmcmd.estimators.settings import EstimatorSettings
from qmcmd.estimators.stein_fields import Controls
from qmcmd.hamiltonian.coulomb import Potential
from qmcmd.hamiltonian.hamiltonian import LocalEnergy
from qmcmd.hamiltonian.system import System
from qmcmd.kernels.types import Array, Geometry
from qmcmd.parallel.ranks import Ranks
from qmcmd.statistics.diagnostics import FEW, Drift, Tails
from qmcmd.wavefunction.response import coordinate_count


def coulomb_slope(form: str, potential: Potential, charges: np.ndarray, drift: Array) -> Array:
    """dV/dp (p,) of one walker: (11) with the short-range pull in the given form, and (21)."""
    pull = potential.nucleus_pairs.sum_by_source(ESTIMATORS[form], drift, potential.kappa)
    forces = potential.smooth_forces + pull * charges[:, None]
    strains = jnp.zeros(0) if potential.kappa is None else _in_voigt_order(potential.virial)
    return jnp.concatenate([-forces.ravel(), strains])


def kinetic_slope(energy: LocalEnergy, geometry: Geometry) -> tuple[Array, Array]:
    """dT/dp (p,) = -<sum_i Re conj(g_ia) g_ib>, g = grad log Psi: its shear, and its trace.

    The trace is -2 T of (21) in its Laplacian form. That has the same mean, lighter tails at
    nodes, and cancels the potential's cusps. The shear loses sum_i (d_a A_ib + 2 Re g_ia A_ib),
    which has no mean for any field A. With the determinants' gradient as A, it takes nine tenths
    of the variance with it, and all of it for plane waves.
    """
    zeros = jnp.zeros(coordinate_count(geometry))
    if geometry.cell is None:
        return zeros, zeros
    g, (field, slopes) = energy.derivatives.gradient, energy.derivatives.field
    tensor = (g.conj().T @ g).real - slopes - 2 * g.real.T @ field
    shear = _in_voigt_order(jnp.trace(tensor) / 3 * np.eye(3) - tensor)
    return zeros.at[-6:].set(shear), zeros.at[-6:-3].set(-2 / 3 * energy.kinetic.real)


def _in_voigt_order(tensor: Array) -> Array:
    return jnp.tensordot(UNIT_STRAINS, tensor, 2)


class Terms(NamedTuple):
    """dE/dp multiplied out, since E and <O> are known only at the end. `cut` means times chi."""

    energy: Any  # (W,)
    square: Any  # (W,): |E_L|^2
    operator: Any  # (W, p): dH/dp
    slopes: Any  # (W, p): O
    cut: Any  # (W,)
    cut_energy: Any  # (W,)
    cut_slopes: Any  # (W, p)
    cut_product: Any  # (W, p): 2 Re E_L conj(O)
    controls: Controls | None


class EnergySlope(Estimator):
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

    def per_walker(self, sample: Sample) -> Terms:
        """The acceptance trick (28), under the cutoff (32) or one of its kin."""
        (current, proposed, move), settings = sample, self.settings
        weight = move.probability if settings.acceptance_trick else 1.0 * move.accepted
        ends = current.node_distance, proposed.node_distance
        if not settings.acceptance_trick:
            ends = (np.where(move.accepted, ends[1], ends[0]),) * 2
        cut = cutoff_factor(settings.cutoff, *ends, self.epsilon, settings.moments)

        def at(local: Local) -> Terms:
            chi, operator = cut, local.operators[settings.hellmann_feynman]
            controls = local.controls if settings.control_variates else None
            if settings.cutoff == "each_end":
                chi = end_factor(local.node_distance, self.epsilon, current.has_phase)
                operator = operator + (chi[:, None] - 1) * local.singular
                if controls is not None and local.flows is not None:
                    flows = local.flows.terms(local.energy.real, chi)
                    controls = controls._replace(forces=np.dstack([controls.forces, flows]))
            return Terms(
                energy=local.energy,
                square=np.abs(local.energy) ** 2 + local.energy_variance,
                operator=operator,
                slopes=local.slopes,
                cut=chi,
                cut_energy=chi * local.energy,
                cut_slopes=chi[:, None] * local.slopes,
                cut_product=chi[:, None] * (pulay_term(local.energy, local.slopes) + local.pulay),
                controls=controls,
            )

        return jax.tree.map(lambda a, b: acceptance_average(a, b, weight), *map(at, sample[:2]))

    def reduce(self, terms: Terms, twist: int) -> None:
        """The fit and the diagnostics see single samples, about this rank's running means."""
        super().reduce(terms, twist)
        sums, count = self._sums[twist], self.sweeps[twist]
        pulay = self.pulay(terms, sums.energy.mean() / count, sums.slopes.mean(0) / count)
        operator = terms.operator - sums.operator.mean(0) / count
        total = operator + pulay - pulay.mean(0)
        if terms.controls is not None:
            self._regression.add(terms.controls, np.stack([total, operator]))
            total = total - self._regression.preview(terms.controls)[0]
        self._tails.add(self._symmetric(total))
        self._drifts[twist].add(terms.energy.real)

    def finalise(self, means: Terms, ranks: Ranks, single: Terms | None = None) -> Values:
        """The jackknife's pseudo-values in closed form, or the values of a `single` sample."""
        terms, energy, slopes = single or means, ranks.mean(means.energy), ranks.mean(means.slopes)
        operator, pulay = terms.operator, self.pulay(terms, energy, slopes)
        if single is None:
            # Centring on the sample's own means shrinks a covariance by that of the means.
            lost = pulay_term(means.energy, means.slopes, energy, slopes)
            pulay += lost / (ranks.count(lost) - 1)
        total = operator + pulay
        if terms.controls is not None:
            corrections = self._regression.correction(terms.controls, ranks)
            total, operator = total - corrections[0], operator - corrections[1]
        variance = terms.square - 2 * (terms.energy * np.conj(energy)).real + abs(energy) ** 2
        return self.named(terms.energy.real, total, operator, pulay) | {"variance": variance}

    def pulay(self, terms: Terms, energy: Any, slopes: Any) -> np.ndarray:
        """2 Re chi (E_L - E) conj(O - <O>), as (W, p): (26), or (7) without <O>."""
        slopes = slopes * (self.settings.pulay == "covariance")
        cross = np.outer(terms.cut_energy - terms.cut * energy, np.conj(slopes))
        return terms.cut_product - 2 * (energy * np.conj(terms.cut_slopes) + cross).real

    def named(self, energy: np.ndarray, *parts: np.ndarray) -> Values:
        """Forces, stress and pressure (16), from dE/dp (W, p), its operator and its Pulay part."""
        slopes, values = self._symmetric(np.stack(parts)), {"energy": energy}
        forces = -slopes[..., : self.system.positions.size].reshape(3, len(energy), -1, 3)
        if self._invariant:
            # Larger charges are far noisier, so they take the larger share of the net force.
            shares = np.array([[ion.charge**3.0] for ion in self.system.ions])
            forces[0] -= forces[0].sum(1, keepdims=True) * shares / shares.sum()
        values["forces"], values["hellmann_feynman_forces"], values["pulay_forces"] = forces
        if self.system.cell is not None:
            stresses = slopes[..., -6:] / volume(self.system.cell)
            values["stress"], values["virial_stress"], _ = stresses
            values["pressure"], _, values["pulay_pressure"] = -stresses @ ISOTROPIC / 3
        return values

    def _symmetric(self, slopes: np.ndarray) -> np.ndarray:
        return slopes if self.projector is None else slopes @ self.projector

    def with_pulay(self, values: Values, pulay: np.ndarray) -> Values:
        """With a further part (W, p) of the Pulay term."""
        more = self.named(np.zeros(len(pulay)), pulay, 0 * pulay, pulay)
        return values | {name: values[name] + each for name, each in more.items()}

    def warnings(self, ranks: Ranks, others: np.ndarray | float = 0.0) -> tuple[str, ...]:
        """`others` (p,) is the squared error of what is added to dE/dp elsewhere."""
        warnings, shares = [], self._tails.shares(ranks, others)
        if self._invariant and len(self.system.ions) == 1:
            shares[:3] = 0  # the force on a lone atom is reported as exactly zero
        if shares.max() > 0.5:
            atom = int(shares.argmax()) // 3
            name = f"force on atom {atom}" if atom < len(self.system.ions) else "stress"
            warnings.append(
                f"{FEW} samples carry {shares.max():.0%} of the variance of the {name}, so its "
                "error bar is itself uncertain. Take more samples, or optimise for longer."
            )
        trend, error = ranks.mean_and_error(np.hstack([each.trends() for each in self._drifts]))
        if abs(trend) > 4 * error + 1e-9:
            warnings.append(
                "The energy drifted while it was measured, so the walkers were not in equilibrium."
            )
        return tuple(warnings)
