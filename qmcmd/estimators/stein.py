"""The Stein operator and the paper's identities of codimension 0, 1 and 2.

They hold for any density pi: |Psi|^2, or a classical exp(-U / T). Functions take one
configuration x of any shape, and return functions of it; batch them with `jax.vmap`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from qmcmd.core.kernels.types import Array

Function = Callable[[Array], Array]


def _one(x: Array) -> Array:
    return jnp.ones(())


def stein_operator(log_density: Function, field: Function) -> Function:
    """L[A] = div A + A . grad log pi. Its mean is zero, which is the identity of codimension 0."""

    def applied(x: Array) -> Array:
        divergence = jnp.trace(jax.jacfwd(field)(x).reshape(x.size, x.size))
        return divergence + jax.jvp(log_density, (x,), (field(x),))[1]

    return applied


def dual_field(constraints: tuple[Function, ...], index: int) -> Function:
    """The shortest field that raises one constraint at unit rate and leaves the others alone."""

    def field(x: Array) -> Array:
        normals = jnp.stack([jax.grad(constraint)(x).ravel() for constraint in constraints])
        return jnp.linalg.solve(normals @ normals.T, normals)[index].reshape(x.shape)

    return field


def codimension_one(
    log_density: Function, xi: Function, weight: Function = _one
) -> Callable[[Array, Array], Array]:
    """f(x, s) with <f> = <weight delta(s - xi)>:  theta(s - xi) L[weight grad xi / |grad xi|^2]."""
    normal = dual_field((xi,), 0)
    operator = stein_operator(log_density, lambda x: weight(x) * normal(x))
    return lambda x, s: (xi(x) <= s) * operator(x)


def codimension_two(
    log_density: Function,
    xi: Function,
    eta: Function,
    shapes: tuple[Function, Function] = (_one, _one),
) -> Callable[[Array, Array, Array], Array]:
    """f(x, s, t) with <f> = <delta(s - xi) delta(t - eta)>:

        theta(s - xi) theta(t - eta) (L[A L[B]] + L[B L[A]]) / (2 g(s) h(t))

    A and B are the dual fields times the `shapes` g(xi) and h(eta). These must vanish where the
    constraint's range begins with a finite density, or a boundary term is lost: for a bond length
    and a cosine take g = xi and h = 1 + eta. The paper's Box 3 has g = h = 1, and is biased.
    """

    def shaped(index: int) -> Function:
        dual = dual_field((xi, eta), index)
        return lambda x: shapes[index]((xi, eta)[index](x)) * dual(x)

    def nested(outer: Function, inner: Function) -> Function:
        weight = stein_operator(log_density, inner)
        return stein_operator(log_density, lambda x: outer(x) * weight(x))

    first, second = nested(shaped(0), shaped(1)), nested(shaped(1), shaped(0))

    def estimator(x: Array, s: Array, t: Array) -> Array:
        value = (first(x) + second(x)) / (2 * shapes[0](s) * shapes[1](t))
        return (xi(x) <= s) * (eta(x) <= t) * value

    return estimator
