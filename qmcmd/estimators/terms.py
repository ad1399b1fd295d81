"""What one sample adds to the sums that dE/dp is made of."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qmcmd.estimators.cutoffs import cutoff_factor, end_factor
from qmcmd.estimators.estimator import Local, Sample
from qmcmd.estimators.pulay import acceptance_average, pulay_term
from qmcmd.estimators.settings import EstimatorSettings
from qmcmd.estimators.stein_fields import Controls
from qmcmd.kernels.placement import namespace, where_the_data_is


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


@where_the_data_is(static=1)
def terms_of(settings: EstimatorSettings, sample: Sample, epsilon: float) -> Terms:
    """The acceptance trick (28), under the cutoff (32) or one of its kin."""
    (current, proposed, move), xp = sample, namespace(sample.move)
    weight = move.probability if settings.acceptance_trick else 1.0 * move.accepted
    ends = current.node_distance, proposed.node_distance
    if not settings.acceptance_trick:
        ends = (xp.where(move.accepted, ends[1], ends[0]),) * 2
    cut = cutoff_factor(settings.cutoff, *ends, epsilon, settings.moments)

    def at(local: Local) -> Terms:
        chi, operator = cut, local.operators[settings.hellmann_feynman]
        controls = local.controls if settings.control_variates else None
        if settings.cutoff == "each_end":
            chi = end_factor(local.node_distance, epsilon, current.has_phase)
            operator = operator + (chi[:, None] - 1) * local.singular
            if controls is not None and local.flows is not None:
                flows = local.flows.terms(local.energy.real, chi)
                controls = controls._replace(forces=xp.dstack([controls.forces, flows[..., 1:]]))
                strains = operator.shape[1] - flows.shape[1]
                operator = operator + xp.pad(flows[..., 0], ((0, 0), (0, strains)))
        return Terms(
            energy=local.energy,
            square=abs(local.energy) ** 2 + local.energy_variance,
            operator=operator,
            slopes=local.slopes,
            cut=chi,
            cut_energy=chi * local.energy,
            cut_slopes=chi[:, None] * local.slopes,
            cut_product=chi[:, None] * (pulay_term(local.energy, local.slopes) + local.pulay),
            controls=controls,
        )

    return jax.tree.map(lambda a, b: acceptance_average(a, b, weight), *map(at, sample[:2]))


def pulay_part(settings: EstimatorSettings, terms: Terms, energy: Any, slopes: Any) -> np.ndarray:
    slopes = slopes * (settings.pulay == "covariance")
    cross = (terms.cut_energy - terms.cut * energy)[:, None] * slopes.conj()
    return terms.cut_product - 2 * (energy * terms.cut_slopes.conj() + cross).real


@where_the_data_is(static=1)
def centred(settings: EstimatorSettings, terms: Terms, sums: Terms, count: int) -> np.ndarray:
    """A sample's dE/dp and its operator part (2, W, p), about this rank's running means."""
    pulay = pulay_part(settings, terms, sums.energy.mean() / count, sums.slopes.mean(0) / count)
    operator = terms.operator - sums.operator.mean(0) / count
    return namespace(operator).stack([operator + pulay - pulay.mean(0), operator])
