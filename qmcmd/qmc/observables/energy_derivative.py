"""E and dE/dp, where p is the 3 M nuclear coordinates and then the six Voigt strains of a cell.

    dE/dp = <dH/dp> + 2 Re <chi (E_L - E) conj(O - <O>)> - <terms of zero mean>

O is d log Psi / dp, chi the cutoff at nodes, and every mean counts both ends of a move. Numbers in
brackets are the paper's equations; this one is (6) with (26).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.placement import namespace, where_the_data_is
from qmcmd.core.kernels.types import Array, Geometry
from qmcmd.core.lattice import ISOTROPIC, UNIT_STRAINS, volume
from qmcmd.core.ranks import Ranks
from qmcmd.core.system import System
from qmcmd.estimators.cutoffs import cutoff_factor, end_factor
from qmcmd.estimators.hellmann_feynman import ESTIMATORS
from qmcmd.estimators.pulay import acceptance_average, pulay_term
from qmcmd.qmc.hamiltonian.coulomb import CoulombEnergy
from qmcmd.qmc.hamiltonian.hamiltonian import LocalEnergy
from qmcmd.qmc.observables.accumulator import (
    Accumulator,
    LocalObservables,
    Sample,
    Values,
    Weighted,
    weighted,
)
from qmcmd.qmc.observables.control_variates import Regression
from qmcmd.qmc.observables.diagnostics import FEW, Drift, Tails, walker_fractions
from qmcmd.qmc.observables.stein_fields import Controls
from qmcmd.qmc.wavefunction.response import coordinate_count
from qmcmd.settings import EstimatorSettings


def coulomb_derivative(
    form: str, potential: CoulombEnergy, charges: np.ndarray, drift: Array
) -> Array:
    """dV/dp (p,) of one walker: (11) with the short-range force in the given form, and (21)."""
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


class Terms(NamedTuple):
    """dE/dp multiplied out, since E and <O> are known only at the end. `cut` means times chi."""

    energy: Any  # (W,)
    square: Any  # (W,): |E_L|^2
    operator: Any  # (W, p): dH/dp
    d_log_psi: Any  # (W, p): O
    cut: Any  # (W,)
    cut_energy: Any  # (W,)
    cut_d_log_psi: Any  # (W, p)
    cut_product: Any  # (W, p): 2 Re E_L conj(O)
    controls: Controls | None


@where_the_data_is(static=1)
def terms_of(settings: EstimatorSettings, sample: Sample, epsilon: float) -> Weighted:
    """The acceptance trick (28), under the cutoff (32) or one of its kin."""
    (current, proposed, move), xp = sample, namespace(sample.move)
    acceptance = move.probability if settings.acceptance_trick else 1.0 * move.accepted
    ends = current.node_distance, proposed.node_distance
    if not settings.acceptance_trick:
        ends = (xp.where(move.accepted, ends[1], ends[0]),) * 2
    cut = cutoff_factor(settings.cutoff, *ends, epsilon, settings.moments)

    def at(local: LocalObservables) -> Weighted:
        chi, operator = cut, local.operators[settings.hellmann_feynman]
        controls = local.controls if settings.control_variates else None
        if settings.cutoff == "each_end":
            chi = end_factor(local.node_distance, epsilon, current.has_phase)
            operator = operator + (chi[:, None] - 1) * local.singular
            if controls is not None and local.zero_variance is not None:
                zero_variance = local.zero_variance.terms(local.energy.real, chi)
                fitted = xp.dstack([controls.forces, zero_variance[..., 1:]])
                controls = controls._replace(forces=fitted)
                strains = operator.shape[1] - zero_variance.shape[1]
                operator = operator + xp.pad(zero_variance[..., 0], ((0, 0), (0, strains)))
        terms = Terms(
            energy=local.energy,
            square=abs(local.energy) ** 2 + local.energy_variance,
            operator=operator,
            d_log_psi=local.d_log_psi,
            cut=chi,
            cut_energy=chi * local.energy,
            cut_d_log_psi=chi[:, None] * local.d_log_psi,
            cut_product=chi[:, None] * (pulay_term(local.energy, local.d_log_psi) + local.pulay),
            controls=controls,
        )
        return Weighted(local.weight, weighted(local.weight, terms))

    return jax.tree.map(lambda a, b: acceptance_average(a, b, acceptance), *map(at, sample[:2]))


def pulay_part(
    settings: EstimatorSettings, terms: Terms, energy: Any, d_log_psi: Any
) -> np.ndarray:
    """2 Re chi (E_L - E) conj(O - <O>), as (W, p): (26), or (7) without <O>."""
    d_log_psi = d_log_psi * (settings.pulay == "covariance")
    cross = (terms.cut_energy - terms.cut * energy)[:, None] * d_log_psi.conj()
    return terms.cut_product - 2 * (energy * terms.cut_d_log_psi.conj() + cross).real


@where_the_data_is(static=1)
def centred(settings: EstimatorSettings, sample: Weighted, sums: Weighted) -> np.ndarray:
    """A sample's weighted dE/dp and operator part (2, W, p), about this rank's running means."""
    (weight, terms), total, xp = sample, sums.weight.sum(), namespace(sample)
    parts = sums.terms.energy, sums.terms.d_log_psi, sums.terms.operator
    energy, d_log_psi, operator = (each.sum(0) / total for each in parts)
    pulay = pulay_part(settings, terms, energy, d_log_psi)
    pulay = pulay - xp.outer(weight, pulay.sum(0) / weight.sum())
    operator = terms.operator - xp.outer(weight, operator)
    return xp.stack([operator + pulay, operator])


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
        terms = single or means
        energy = ranks.mean(means.energy)
        d_log_psi = ranks.mean(means.d_log_psi)
        operator, pulay = terms.operator, pulay_part(self.settings, terms, energy, d_log_psi)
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

    def named(self, energy: np.ndarray, *parts: np.ndarray) -> Values:
        """Forces, stress and pressure (16), from dE/dp (W, p), its operator and its Pulay part."""
        derivatives, values = self._symmetric(np.stack(parts)), {"energy": energy}
        forces = -derivatives[..., : self.system.positions.size].reshape(3, len(energy), -1, 3)
        if self._invariant:
            # Larger charges are far noisier, so they take the larger part of the net force.
            fractions = np.array([[ion.charge**3.0] for ion in self.system.ions])
            forces[0] -= forces[0].sum(1, keepdims=True) * fractions / fractions.sum()
        values["forces"], values["hellmann_feynman_forces"], values["pulay_forces"] = forces
        if self.system.cell is not None:
            stresses = derivatives[..., -6:] / volume(self.system.cell)
            values["stress"], values["virial_stress"], _ = stresses
            values["pressure"], _, values["pulay_pressure"] = -stresses @ ISOTROPIC / 3
        return values

    def _symmetric(self, derivatives: np.ndarray) -> np.ndarray:
        return derivatives if self.projector is None else derivatives @ self.projector

    def with_pulay(self, values: Values, pulay: np.ndarray) -> Values:
        """With a further part (W, p) of the Pulay term."""
        more = self.named(np.zeros(len(pulay)), pulay, 0 * pulay, pulay)
        return values | {name: values[name] + each for name, each in more.items()}

    def warnings(self, final: Values, ranks: Ranks, others: np.ndarray | float) -> tuple[str, ...]:
        """`others` (p,) is the squared error of what is added to dE/dp elsewhere.

        Single samples are seen under the fit so far, which may leave a spike that the last fit
        cancels. So a spike counts only if the walkers' `final` values show it too.
        """
        parts = [final[n].reshape(len(final[n]), -1) for n in ("forces", "stress") if n in final]
        by_walker = walker_fractions(np.hstack(parts), ranks)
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
