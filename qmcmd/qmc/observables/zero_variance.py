"""Zero-variance control variates near a nucleus (after Assaraf and Caffarel).

Moving the electrons by a field B(r) changes the energy in two ways that must agree: by the change
of variables, and as a Pulay term. With g = grad_i log Psi, q = Re g and any constant E, that makes

    sum_i  d_a B_b Re conj(g_a) g_b + q . grad div B / 2 - B . grad_i V
           - 2 Re conj(E_L - E) (B . g + div B / 2)

vanish on average. IBP2 leaves a noise of q / r, which no field of `stein_fields` can match, since
it depends on the other electrons. These terms do. The fields are a e_alpha and a u u_alpha, with u
the direction from the nucleus. They end before the next nucleus.

Two kinds of rare spike would rule the fit and the error bar, so neither is left to the fit.

- At a node the first term grows as 1 / distance^2. For the determinants' own gradient A,
  d_a B_b (d_b A_a + 2 q_b A_a) + A . grad div B does the same and has no mean. It is subtracted.
  That adds noise far from nodes, which the same terms of a damped A are fitted to take back.
- At a nucleus q / r has no bound. The fitted fields are rounded there. One more, r (u u_alpha -
  e_alpha) within the rounding, has exactly IBP2's divergence, and takes it away.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.arrays import dot, materialise, stack
from qmcmd.core.kernels.radial import sum_at_sources, with_derivatives
from qmcmd.core.kernels.types import Array, Derivatives, with_precision
from qmcmd.estimators.hellmann_feynman import bare, ibp2
from qmcmd.qmc.hamiltonian.coulomb import CoulombEnergy

RADIUS = 1.3  # bohr, over the nuclear charge
ROUNDING = 0.12  # of that radius
DAMPED_PAST = 0.7  # 1 / bohr; about the usual size of an electron's A


class ZeroVariance(NamedTuple):
    """Each is (3 M, 1 + fields). The first column is added to dE/dR, and the others fitted."""

    regular: Any
    near_nodes: Any  # the part that needs the cutoff, for E = the walker's own local energy
    d_log_psi: Any  # Re (B . g + div B / 2)

    def terms(self, energy: np.ndarray, chi: np.ndarray) -> np.ndarray:
        """Of walkers with local energies (W,). E is the others' mean, so it adds no bias."""
        deviation = (energy - energy.mean()) * len(energy) / (len(energy) - 1)
        deviation, chi = (x.astype("float32")[:, None, None] for x in (deviation, chi))
        return self.regular + chi * (self.near_nodes - 2 * deviation * self.d_log_psi)


def _shapes(t: Array) -> Array:
    """a (3, ...) of t = r / radius. Only the first moves the nucleus too."""
    return stack([1 + 3 * t, t * rounded(t), t**2]) * jnp.maximum(1 - t, 0) ** 3


def _cusp_shape(t: Array) -> Array:
    """What the rounding took from the second shape, in that place."""
    return stack([0 * t, t * (1 - rounded(t)) * jnp.maximum(1 - t, 0) ** 3])


def rounded(t: Array) -> Array:
    """A factor that vanishes at a nucleus, and is one past the rounding."""
    return t / jnp.sqrt(t**2 + ROUNDING**2)


class _Fields:
    """B on the electron-nucleus pairs. Sums are (M, 3, fields); arguments lead with their axes."""

    def __init__(self, shapes: Callable[[Array], Array], x: Array, r: Array, radii: Array) -> None:
        self.u, self.inverse = materialise((x / r, 1 / r))
        self.a, self.da, self.d2a = materialise(with_derivatives(lambda r: shapes(r / radii), r))
        self.over_r = self.a[1:] * self.inverse
        self.h = self.da[1:] + 2 * self.over_r  # div (a u u_alpha) = h u_alpha

    def along(self, v: Array, scalar: Array | float = 0.0) -> Array:
        """B . v + scalar div B."""
        u, total = self.u, sum_at_sources
        outward = self.a[1:] * dot(u, v) + scalar * self.h
        return jnp.dstack([total(self.a, v) + scalar * total(self.da, u), total(outward, u)])

    def curved(self, v: Array) -> Array:
        """v . grad div B."""
        u, inverse, total = self.u, self.inverse, sum_at_sources
        outward, dh = dot(u, v), self.d2a[1:] + 2 * (self.da[1:] - self.over_r) * inverse

        def of(first: Array, second: Array) -> Array:
            return total((second - first * inverse) * outward, u) + total(first * inverse, v)

        return jnp.dstack([of(self.da, self.d2a), of(self.h, dh)])

    def stretched(self, tensor: Array) -> Array:
        """d_a B_b tensor_ba."""
        u, total, trace = self.u, sum_at_sources, tensor[0, 0] + tensor[1, 1] + tensor[2, 2]
        right, left = (stack(dot(row, u) for row in t) for t in (tensor, tensor.swapaxes(0, 1)))
        outward = (self.da[1:] - 2 * self.over_r) * dot(u, right) + self.over_r * trace
        return jnp.dstack([total(self.da, right), total(outward, u) + total(self.over_r, left)])


def _field_and_damped(of: Derivatives) -> list[Array]:
    """A (N, 3) and d_a A_b + 2 q_a A_b (N, 3, 3) of the mixture, then both for the damped A."""
    q, (field, first) = of.gradient.real, of.field
    tensor = (first + 2 * q[..., None] * field[..., None, :]).mean(0)
    q, field = q.mean(0), field.mean(0)
    squares = jnp.sum(field**2, 1, keepdims=True)
    factor = 1 / (1 + squares / DAMPED_PAST**2)
    rising = jnp.sum(tensor * field[:, None], 2) - 2 * q * squares  # half the gradient of those
    da = -2 * (factor / DAMPED_PAST) ** 2 * rising
    damped = factor[..., None] * tensor + da[..., None] * field[:, None]
    return [field, tensor, factor * field, damped]


def zero_variance_terms(
    potential: CoulombEnergy, charges: np.ndarray, of: Derivatives, deviations: Array
) -> ZeroVariance:
    """From the derivatives and E_L - E of one walker, each with its occupations first."""
    radii = jnp.minimum(RADIUS / charges, potential.spacings)
    radii = radii if potential.reach is None else jnp.minimum(radii, potential.reach)
    g, drift = of.gradient, of.gradient.real.mean(0)
    by_electron = (
        drift,
        potential.electron_forces,
        (deviations.conj()[:, None, None] * g).real.mean(0),
        (g.conj()[..., None] * g[..., None, :]).real.mean(0),
        *_field_and_damped(of),
    )
    on_pairs = [jnp.moveaxis(each, 0, -1)[..., None, None, :] for each in by_electron]
    inputs = potential.nucleus_pairs, radii[:, None], deviations.real.mean(), *on_pairs
    (x, squares), radii, deviation, q, force, weighted, tensor, field, match, *damped = materialise(
        with_precision(inputs, drift.dtype.name)
    )
    r = materialise(jnp.sqrt(squares))
    smooth, cusped = (_Fields(shapes, x, r, radii) for shapes in (_shapes, _cusp_shape))

    def parts(b: _Fields, vector: Array, tensor: Array) -> Array:
        singular = b.stretched(tensor) - b.along(2 * weighted, deviation)
        return jnp.stack([b.curved(vector) + b.along(force), singular, b.along(q, 0.5)])

    fitted, of_cusp = parts(smooth, q / 2 - field, tensor - match), parts(cusped, q / 2, tensor)
    bounded = jnp.stack([smooth.curved(damped[0]), smooth.stretched(damped[1]), 0 * fitted[0]])
    z = charges[:, None].astype(q.dtype)
    # div C + 2 C . q of a tangential C cancels the cusp's part, so an exact atom stays exact.
    u, falling = cusped.u, (cusped.da[1:] - cusped.over_r) * cusped.inverse
    at_cusp = z * sum_at_sources(falling, u - r * (q - u * dot(u, q)))[..., 0]
    along_axis, outward = of_cusp[..., 1], of_cusp[..., 2]  # a e_alpha, and a u u_alpha
    fixed = z * radii * (outward - along_axis).at[0].add(at_cusp)
    # The first field meets the nucleus's own 1 / r^2, for which IBP2 stands in.
    force = potential.nucleus_pairs.sum_by_source
    difference = force(bare, drift, potential.kappa) - force(ibp2, drift, potential.kappa)
    stand_in = fixed.at[0].add(z * difference.astype(q.dtype))
    every = jnp.concatenate([fixed[..., None], fitted.at[..., 0].add(stand_in), bounded], axis=-1)
    return ZeroVariance(*every.reshape(3, 3 * len(charges), -1).astype("float32"))
