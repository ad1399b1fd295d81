"""The network that turns an electron's pooled pair features into its Jastrow term and backflow."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp

from qmcmd.core.kernels.forward_laplacian import Signal, mix, squared_lengths, tanh, weighted_sum
from qmcmd.core.kernels.types import Array


class ElectronNetwork(nn.Module):
    """Invariant in, equivariant out.

        h = MLP(scalars, squared lengths of the vectors)
        J_i = scalar_0 + w . h              backflow_i = vector_0 + sum_c gate_c(h) vector_c

    Channel 0 passes straight through, as the classic pair Jastrow and linear backflow. The
    outputs' weights start at zero, so an untrained network changes nothing.
    """

    width: int
    depth: int

    @nn.compact
    def __call__(self, scalars: Signal, vectors: Signal, channels: tuple[int, int]) -> Any:
        """Scalars (S, N) and vectors (3, V, N) give J (N,) and the backflow (3, N)."""
        scalar_channels, vector_channels = channels
        hidden = tanh(
            mix(self._kernel("scalars", scalar_channels, self.width), scalars)
            + mix(self._kernel("lengths", vector_channels, self.width), squared_lengths(vectors))
            + self._zeros("bias", self.width)[:, None]
        )
        for layer in range(1, self.depth):
            hidden = hidden + tanh(
                mix(self._kernel(f"layer_{layer}", self.width, self.width), hidden)
                + self._zeros(f"bias_{layer}", self.width)[:, None]
            )
        # Outputs are scaled down so that a step of one size suits every parameter.
        for_jastrow = 0.3 * self._zeros("jastrow", self.width)[:, None]
        for_gates = 0.1 * self._zeros("gates", self.width, vector_channels)
        outputs = mix(jnp.hstack([for_jastrow, for_gates]), hidden)
        gate_bias = (0.1 * self._zeros("gate_bias", vector_channels)).at[0].add(1)
        jastrow, gates = scalars[0] + outputs[0], outputs[1:] + gate_bias[:, None]
        return jastrow, weighted_sum(gates, vectors)

    def _kernel(self, name: str, inputs: int, outputs: int) -> Array:
        return self.param(name, nn.initializers.lecun_normal(), (inputs, outputs))

    def _zeros(self, name: str, *shape: int) -> Array:
        return self.param(name, nn.initializers.zeros, shape)
