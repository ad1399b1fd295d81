"""Settings of the optimiser."""

from pydantic import Field

from qmcmd.core.settings import SettingsGroup


class OptimizationSettings(SettingsGroup):
    most_steps: int = Field(default=600, ge=0, le=10**7)
    """Limit on the first geometry's steps, where the stopping rule decides."""
    warm_steps: int = Field(default=10, ge=0, le=10**5)
    """Steps at each later geometry; up to six times as many after a move past 0.05 bohr."""
    tolerance: float = Field(default=5e-5, ge=0)
    """Stop once a quarter of the steps so far gained less than this, in Ha per electron."""
    rate: float = Field(default=0.3, gt=0, le=1)
    """First learning rate, as a fraction of the Newton step."""
    rate_halving: int = Field(default=150, ge=1)
    """Steps after which the rate has fallen to half."""
    warm_rate: float = Field(default=0.08, gt=0, le=1)
    """Learning rate at later geometries, and the floor of the falling rate."""
    damping: float = Field(default=1e-5, gt=0)
    """The least that is added to the curvature's diagonal, in Ha per electron."""
    memory: float = Field(default=0.9, ge=0, lt=1)
    """Weight of the past in the curvature's running average."""
    largest_step: float = Field(default=0.2, gt=0)
    """Longest step in parameter space, within which the network is nearly linear."""
    moves: int = Field(default=1, ge=1, le=100)
    """Monte Carlo moves between steps; four times as many with pseudopotentials."""
    acceptance_trick: bool = False
    """Weigh the current and the proposed point in the gradient, at twice the cost."""
