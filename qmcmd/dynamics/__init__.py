"""ASE dynamics for noisy forces. They work with any calculator."""

from qmcmd.dynamics.langevin import NoisyLangevin
from qmcmd.dynamics.relaxation import NoisyRelaxation
from qmcmd.dynamics.verlet import DampedVerlet

__all__ = ["DampedVerlet", "NoisyLangevin", "NoisyRelaxation"]
