"""Bookkeeping that runs where the samples are: on a GPU as kernels, on a CPU in NumPy.

NumPy would starve a GPU. A CPU gains too little from further kernels to pay for compiling them.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels import compiler
from qmcmd.core.kernels.types import PyTree


def placed(result: PyTree) -> PyTree:
    """A kernel's result, where its bookkeeping is to run."""
    return result if compiler.gpu_memory() else jax.device_get(result)


def on_device(arrays: PyTree) -> PyTree:
    """The host's arrays, where their bookkeeping is to run."""
    return jax.device_put(arrays) if compiler.gpu_memory() else arrays


def namespace(*trees: PyTree) -> Any:
    """jax.numpy if any of the arrays is JAX's, and else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def where_the_data_is(static: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a function that is written on `namespace`. Its first `static` arguments are constants."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = compiler.kernel(static)(function)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            on_device = [x for x in jax.tree.leaves(arguments[static:]) if isinstance(x, jax.Array)]
            in_kernel = any(isinstance(x, jax.core.Tracer) for x in on_device)
            return (compiled if on_device and not in_kernel else function)(*arguments)

        return call

    return decorate


def accumulated(sums: PyTree | None, terms: PyTree) -> PyTree:
    """In double precision. The old `sums` may be overwritten."""
    if sums is None:
        return jax.tree.map(lambda x: x.astype(np.result_type(x.dtype, float)), terms)
    return _added(sums, terms)


@where_the_data_is()
def _added(sums: PyTree, terms: PyTree) -> PyTree:
    return jax.tree.map(operator.iadd, sums, terms)
