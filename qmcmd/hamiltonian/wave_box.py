"""Structure factors on a box of Miller indices, where plane waves factorise along the axes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from qmcmd.compiler import stored
from qmcmd.hamiltonian.cell import Triple
from qmcmd.hamiltonian.periodic import cell_inverse, cos_sin, transform
from qmcmd.types import Array


class WaveBox(NamedTuple):
    axes: tuple[np.ndarray, ...]  # the indices along each axis
    miller: np.ndarray  # (H, K, L, 3): all their combinations
    inside: np.ndarray  # (H, K, L): those that were asked for

    @classmethod
    def around(cls, miller: tuple[Triple, ...]) -> "WaveBox":
        wanted = np.array(miller)
        axes = tuple(map(np.arange, wanted.min(0), wanted.max(0) + 1))
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        inside = np.zeros(grid.shape[:3], bool)
        inside[*(wanted - wanted.min(0)).T] = True
        return cls(axes, grid, inside)

    def density(self, positions: Array, charges: np.ndarray, cell: Array) -> Array:
        """sum_i q_i exp(i G . r_i) for positions (T, 3), as (H, K, real or imaginary, L)."""
        fractions = stored(transform(positions.T, cell_inverse(cell)))
        (cos_h, sin_h), (cos_k, sin_k), (cos_l, sin_l) = (
            cos_sin(indices[:, None] * along)
            for indices, along in zip(self.axes, fractions, strict=True)
        )
        cos_h, sin_h = charges * cos_h[:, None], charges * sin_h[:, None]
        plane = jnp.concatenate([cos_h * cos_k - sin_h * sin_k, sin_h * cos_k + cos_h * sin_k], -1)
        line = jnp.stack([jnp.hstack([cos_l, -sin_l]), jnp.hstack([sin_l, cos_l])])
        return stored(jnp.einsum("hkt,clt->hkcl", stored(plane), stored(line)))
