"""How kernels are compiled, and how they are batched over walkers."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import jax

from qmcmd.core.kernels.cache import use_persistent_cache
from qmcmd.core.kernels.types import PyTree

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
BYTES_PER_PAIR = 1000  # a first guess at a kernel's workspace on a GPU
FEWEST_PAIRS = 64  # for which a walker counts
ENTRIES_PER_PAIR = 8  # of a matrix with its derivatives, that take as much
UNSTATED_MEMORY = 8 * 2**30  # of a GPU whose allocator keeps no statistics


@dataclass
class Chunks:
    """Of the kernel that is being traced."""

    most_pairs: int
    most_walkers: int = 2**31
    walkers: int = 1  # in the largest chunk so far


_chunks: ContextVar[Chunks] = ContextVar("chunks")


@functools.cache
def gpu_memory() -> int | None:
    """The bytes that this rank may take, or None on a CPU."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", UNSTATED_MEMORY)


def kernel(static: int = 1) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """jit, with the first `static` arguments as hashable constants.

    The backend is chosen at the first call, after a rank has picked its device.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        on_gpu: dict[Hashable, jax.stages.Compiled] = {}

        @functools.cache
        def on_cpu() -> Callable[..., Any]:
            use_persistent_cache()
            options = known_options("cpu")
            return jax.jit(function, static_argnums=range(static), compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            # GPUs would otherwise multiply float32 matrices with ten bits of mantissa.
            with jax.default_matmul_precision("highest"):
                if not (memory := gpu_memory()):
                    return on_cpu()(*arguments)
                constants, data = arguments[:static], arguments[static:]
                leaves, structure = jax.tree.flatten(data)
                if (key := (constants, structure, *map(_kind, leaves))) not in on_gpu:
                    bound = functools.partial(function, *constants)
                    on_gpu[key] = fitted(bound, data, memory // 2, jax.default_backend())
                return on_gpu[key](*data)

        return call

    return decorate


def _kind(leaf: Any) -> tuple:
    """Several times quicker than `jax.typeof`, which a short kernel would wait for."""
    return getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))


def beside_others() -> contextlib.AbstractContextManager[Any]:
    """Later kernels do not wait for those that start in here. JAX has no public name for that."""
    try:
        return import_module("jaxlib.xla_client").execution_stream_id(1)
    except (ImportError, AttributeError, TypeError):
        return contextlib.nullcontext()


def fitted(
    function: Callable[..., Any], data: PyTree, workspace: int, platform: str
) -> jax.stages.Compiled:
    """With chunks of walkers that need at most `workspace` bytes, by the compiler's account."""
    use_persistent_cache()
    chunks = Chunks(workspace // BYTES_PER_PAIR)
    while True:
        # A new function each time, or JAX would answer with the trace that it has.
        anew = jax.jit(functools.partial(function), compiler_options=known_options(platform))
        token = _chunks.set(chunks)
        try:
            compiled = anew.lower(*data).compile()
        finally:
            _chunks.reset(token)
        needed = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
        if needed <= workspace or chunks.walkers == 1:
            return compiled
        chunks = Chunks(chunks.most_pairs, int(0.9 * chunks.walkers * workspace / needed))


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
    """The largest divisor of `walkers` that fits a CPU's cache, or what `fitted` allows."""
    chunks = _chunks.get(Chunks(CPU_CACHE_PAIRS))
    largest = max(min(chunks.most_pairs // pairs, chunks.most_walkers, walkers), 1)
    size = next(size for size in range(largest, 0, -1) if walkers % size == 0)
    chunks.walkers = max(chunks.walkers, size)
    return size


def over_walkers(
    function: Callable[..., PyTree], electrons: jax.Array, *more: PyTree, copies: int = 1
) -> PyTree:
    """Apply a function of one walker to electrons (W, N, 3) and further per-walker arrays.

    It holds about as much as so many `copies` of Psi would.
    """
    walkers, count, _ = electrons.shape
    chunk = chunk_size(walkers, max(count**2 * copies, FEWEST_PAIRS))
    return jax.lax.map(lambda each: function(*each), (electrons, *more), batch_size=chunk)


def over_rows(function: Callable[[PyTree], PyTree], rows: PyTree, entries: int) -> PyTree:
    """Apply a function to each row, in chunks. One call holds a matrix of so many `entries`."""
    chunk = chunk_size(len(jax.tree.leaves(rows)[0]), max(entries // ENTRIES_PER_PAIR, 1))
    return jax.lax.map(function, rows, batch_size=chunk if chunk > 1 else None)
