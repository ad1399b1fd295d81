"""How kernels are compiled, and how they are batched over walkers."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from qmcmd.kernels.cache import use_persistent_cache
from qmcmd.kernels.types import PyTree

# The kernels are laid out for XLA's older loop emitter and its library matrix products.
# `benchmarks/` compares these options with the defaults.
CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # A rank has one thread, and a smaller workspace stays in its cache.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # LLVM's higher levels take up to twice as long to compile, and the kernels run no faster.
    "xla_backend_optimization_level": 1,
    # The first pass would undo `materialise`, and the second splits sums into slow steps.
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter",
}
# Triton finds no tiling for the float64 products of the Ewald sums.
GPU_OPTIONS = {"xla_gpu_enable_triton_gemm": False}
CPU_CACHE_PAIRS = 4096  # pairs per chunk whose intermediate arrays stay in a core's cache
BYTES_PER_PAIR = 4000  # a generous bound on a gradient's workspace


def kernel(static: int = 1) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """jit, with the first `static` arguments as hashable constants.

    The backend is chosen at the first call, after a rank has picked its device.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled() -> Callable[..., Any]:
            use_persistent_cache()
            options = known_options(jax.default_backend())
            return jax.jit(function, static_argnums=range(static), compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            # GPUs would otherwise multiply float32 matrices with ten bits of mantissa.
            with jax.default_matmul_precision("highest"):
                return compiled()(*arguments)

        return call

    return decorate


@functools.cache
def known_options(platform: str) -> dict[str, Any]:
    """Those that this release of XLA has. It refuses any other, so each is tried."""

    def is_known(name: str, value: Any) -> bool:
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = CPU_OPTIONS if platform == "cpu" else GPU_OPTIONS
    return {name: value for name, value in wanted.items() if is_known(name, value)}


def chunk_size(walkers: int, pairs: int) -> int:
    """The largest divisor of `walkers` that fits a CPU's cache, or half a GPU's memory."""
    statistics = jax.local_devices()[0].memory_stats()
    budget = statistics["bytes_limit"] // (2 * BYTES_PER_PAIR) if statistics else CPU_CACHE_PAIRS
    largest = min(max(budget // pairs, 1), walkers)
    return next(size for size in range(largest, 0, -1) if walkers % size == 0)


def over_walkers(
    function: Callable[..., PyTree], electrons: jax.Array, *more: PyTree, copies: int = 1
) -> PyTree:
    """Apply a function of one walker to electrons (W, N, 3) and further per-walker arrays.

    It holds about as much as so many `copies` of Psi would.
    """
    walkers, count, _ = electrons.shape
    chunk = chunk_size(walkers, max(count**2 * copies, 64))
    return jax.lax.map(lambda each: function(*each), (electrons, *more), batch_size=chunk)
