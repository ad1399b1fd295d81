"""What one sample adds to the sums that dE/dp is made of."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qmcmd.core.kernels.placement import namespace, where_the_data_is
from qmcmd.estimators.cutoffs import cutoff_factor, end_factor
from qmcmd.estimators.pulay import acceptance_average, pulay_term
from qmcmd.qmc.observables.accumulator import LocalObservables, Sample, Weighted, weighted
from qmcmd.qmc.observables.stein_fields import Controls
from qmcmd.settings import EstimatorSettings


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
                controls = controls._replace(
                    forces=xp.dstack([controls.forces, zero_variance[..., 1:]])
                )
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
    d_log_psi = d_log_psi * (settings.pulay == "covariance")
    cross = (terms.cut_energy - terms.cut * energy)[:, None] * d_log_psi.conj()
    return terms.cut_product - 2 * (energy * terms.cut_d_log_psi.conj() + cross).real


@where_the_data_is(static=1)
def centred(settings: EstimatorSettings, sample: Weighted, sums: Weighted) -> np.ndarray:
    """A sample's weighted dE/dp and operator part (2, W, p), about this rank's running means."""
    (weight, terms), total, xp = sample, sums.weight.sum(), namespace(sample)
    energy, d_log_psi, operator = (
        each.sum(0) / total
        for each in (sums.terms.energy, sums.terms.d_log_psi, sums.terms.operator)
    )
    pulay = pulay_part(settings, terms, energy, d_log_psi)
    pulay = pulay - xp.outer(weight, pulay.sum(0) / weight.sum())
    operator = terms.operator - xp.outer(weight, operator)
    return xp.stack([operator + pulay, operator])
