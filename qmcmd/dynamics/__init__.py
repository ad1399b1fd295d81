"""ASE dynamics for noisy forces. They work with any calculator."""

from qmcmd.dynamics.integrator import DampedVerlet
from qmcmd.dynamics.langevin import NoisyLangevin
from qmcmd.dynamics.relaxation import NoisyRelaxation

__all__ = ["DampedVerlet", "NoisyLangevin", "NoisyRelaxation"]
