"""The size and precision of the neural wave function."""

from typing import Literal

from pydantic import Field

from qmcmd.core.settings import SettingsGroup


class WaveFunctionSettings(SettingsGroup):
    radial_functions: int = Field(default=8, ge=2, le=32)
    """Gaussians per kind of neighbour."""
    scalar_channels: int = Field(default=16, ge=1, le=64)
    """Scalar features of an electron's surroundings."""
    vector_channels: int = Field(default=8, ge=1, le=32)
    """Vector features of an electron's surroundings."""
    width: int = Field(default=16, ge=1, le=64)
    """Hidden units per layer."""
    depth: int = Field(default=2, ge=1, le=4)
    """Hidden layers."""
    determinants: int = Field(default=4, ge=1, le=16)
    """Most determinants of a molecule. A periodic cell has one."""
    reach: float = Field(default=2.0, ge=1, le=6)
    """Range of the pair functions in a periodic cell, in units of rs."""
    plane_wave_cutoff: float = Field(default=2.5, ge=1.2, le=6)
    """Largest wave vector of the orbitals, in units of the Fermi wave vector."""
    precision: Literal["float32", "float64"] = "float32"
    """Arithmetic of the wave function. Coulomb sums and averages always use float64."""
