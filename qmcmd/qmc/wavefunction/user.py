"""Any function `log_psi(electrons, nuclei, cell)` as a trial wave function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qmcmd.core.kernels.pairs import cell_inverse
from qmcmd.core.kernels.types import Array, Derivatives, Geometry, SlaterField, State

LogPsi = Callable[[Array, Array, Array | None], Array]


@dataclass(frozen=True)
class UserWaveFunction:
    function: LogPsi
    # From the reduced cell that the kernels use back to the cell that the user wrote.
    restore_cell: tuple[tuple[float, ...], ...] = ()
    twisted: bool = False  # the wrap's phase is put back, which a ratio of two Psi needs

    def log_psi(self, state: State, electrons: Array, geometry: Geometry) -> Array:
        cell = geometry.cell
        phase: Any = 0
        if cell is not None:
            # Wrapped, so that a function with a finite sum over images stays accurate.
            cell = np.array(self.restore_cell) @ cell
            turns = jnp.floor(electrons @ cell_inverse(cell))
            electrons = electrons - turns @ cell
            phase = 2j * np.pi * turns.sum(0) @ geometry.twist[0] if self.twisted else 0
        return jnp.asarray(self.function(electrons, geometry.nuclei, cell)) + phase

    def signed_log_psi(self, *walker: Any) -> tuple[Array, Array]:
        return self.log_psi(*walker), jnp.ones(())

    def log_amplitude(
        self, state: State, electrons: Array, geometry: Geometry
    ) -> tuple[Array, tuple[()]]:
        return self.log_psi(state, electrons, geometry).real, ()

    def derivatives(self, state: State, electrons: Array, geometry: Geometry) -> Derivatives:
        """Second-order forward differentiation along each coordinate: exact for any function."""

        def along(direction: Array) -> tuple[Array, Array]:
            def first(at: Array) -> Array:
                return jax.jvp(lambda x: self.log_psi(state, x, geometry), (at,), (direction,))[1]

            return jax.jvp(first, (electrons,), (direction,))

        axes = jnp.eye(electrons.size).reshape(-1, *electrons.shape)
        gradients, curvatures = jax.lax.map(along, axes, batch_size=min(electrons.size, 12))
        gradient = gradients.reshape(electrons.shape)
        nothing = SlaterField(jnp.zeros_like(electrons), jnp.zeros((len(electrons), 3, 3)))
        return Derivatives(gradient, curvatures.sum(), gradient, nothing)
