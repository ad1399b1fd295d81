"""Terms of zero mean from flows of the electrons close to a nucleus.

Carrying Psi along a field B(r) changes the energy in two ways that must agree: by the change of
variables, and as a Pulay term. With g = grad_i log Psi, q = Re g and any constant E, that makes

    sum_i  d_a B_b Re conj(g_a) g_b + q . grad div B / 2 - B . grad_i V
           - 2 Re conj(E_L - E) (B . g + div B / 2)

vanish on average. IBP2 leaves a noise of q / r, which no field of `stein_fields` can match, since
it depends on the other electrons. These terms do. The fields are a e_alpha and a u u_alpha, with u
the direction from the nucleus. They end before the next nucleus.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.estimators.hellmann_feynman import bare, ibp2
from qmcmd.hamiltonian.coulomb import Potential
from qmcmd.kernels.arrays import dot, materialise
from qmcmd.kernels.radial import sum_at_sources, with_derivatives
from qmcmd.kernels.types import Array, with_precision

RADIUS = 1.3  # bohr, over the nuclear charge


class Flows(NamedTuple):
    """Each is (3 M, fields)."""

    regular: Any
    near_nodes: Any  # the part that needs the cutoff, for E = the walker's own local energy
    slopes: Any  # Re (B . g + div B / 2)

    def terms(self, energy: np.ndarray, chi: np.ndarray) -> np.ndarray:
        """Of walkers with local energies (W,). E is the others' mean, so it adds no bias."""
        deviation = (energy - energy.mean()) * len(energy) / (len(energy) - 1)
        deviation, chi = (x.astype("float32")[:, None, None] for x in (deviation, chi))
        return self.regular + chi * (self.near_nodes - 2 * deviation * self.slopes)


def _shapes(t: Array) -> Array:
    """a (3, ...) of t = r / radius. Only the first moves the nucleus too."""
    return jnp.stack([1 + 3 * t, t, t**2]) * jnp.maximum(1 - t, 0) ** 3


def flows(potential: Potential, charges: np.ndarray, g: Array, deviations: Array) -> Flows:
    """From g (fillings, N, 3) and E_L - E (fillings,) of one walker."""
    radii = jnp.minimum(RADIUS / charges, potential.spacings)
    radii = radii if potential.reach is None else jnp.minimum(radii, potential.reach)
    drift = g.real.mean(0)
    inputs = (
        potential.nucleus_pairs,
        radii[:, None],
        drift.T[:, None, None],
        potential.electron_forces.T[:, None, None],
        (g.conj()[..., None] * g[..., None, :]).real.mean(0).T[:, :, None, None],
        (deviations.conj()[:, None, None] * g).real.mean(0).T[:, None, None],
        deviations.real.mean(),
    )
    (x, squares), radii, q, force, tensor, weighted, deviation = materialise(
        with_precision(inputs, "float32")
    )
    r = materialise(jnp.sqrt(squares))
    u, inverse = materialise((x / r, 1 / r))
    a, slope, bend = materialise(with_derivatives(lambda r: _shapes(r / radii), r))
    pushed = materialise(jnp.stack([dot(row, u) for row in tensor]))
    radial_drift = materialise(dot(u, q))

    def along_axes(total: Any = sum_at_sources) -> Flows:
        """B = a e_alpha, and div B = a' u_alpha."""
        curved = total((bend - slope * inverse) * radial_drift, u) + total(slope * inverse, q)
        return Flows(
            curved / 2 + total(a, force),
            total(slope, pushed - deviation * u) - 2 * total(a, weighted),
            total(a, q) + total(slope, u) / 2,
        )

    def outward(a: Array, slope: Array, bend: Array, total: Any = sum_at_sources) -> Flows:
        """B = a u u_alpha, and div B = h u_alpha."""
        over_r, trace = a * inverse, tensor[0, 0] + tensor[1, 1] + tensor[2, 2]
        h, h_slope = slope + 2 * over_r, bend + 2 * (slope - over_r) * inverse
        curved = (h_slope - h * inverse) * radial_drift / 2 + a * dot(u, force)
        stretched = (slope - 2 * over_r) * dot(u, pushed) + over_r * trace
        pulay = 2 * a * dot(u, weighted) + deviation * h
        return Flows(
            total(curved, u) + total(h * inverse, q) / 2,
            total(stretched - pulay, u) + total(over_r, pushed),
            total(a * radial_drift + h / 2, u),
        )

    parts = zip(along_axes(), outward(a[1:], slope[1:], bend[1:]), strict=True)
    regular, *others = (jnp.concatenate(part, axis=-1) for part in parts)
    # The first field meets the nucleus's own 1 / r^2, for which IBP2 stands in.
    pulls = [potential.nucleus_pairs.sum_by_source(f, drift, potential.kappa) for f in (bare, ibp2)]
    regular = regular.at[..., 0].add(((pulls[0] - pulls[1]) * charges[:, None]).astype("float32"))
    return Flows(*(part.reshape(3 * len(charges), -1) for part in (regular, *others)))
