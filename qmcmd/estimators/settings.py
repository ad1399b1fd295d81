"""The choice of estimators."""

from typing import Literal

from pydantic import Field, PositiveFloat

from qmcmd.core.settings import SettingsGroup

HellmannFeynman = Literal["bare", "ibp1", "ibp2", "qian"]
Cutoff = Literal["none", "one_point", "two_point", "smooth", "each_end"]
Observable = Literal["structure_factor"]  # modules beside this one, each with an `Observable`


class EstimatorSettings(SettingsGroup):
    hellmann_feynman: HellmannFeynman = "ibp2"
    """The form of the short-range electron-nucleus force."""
    pulay: Literal["default", "covariance"] = "covariance"
    """`covariance` centres d log Psi / dp; `default` does not, and keeps the 3N/2 term."""
    acceptance_trick: bool = True
    """Weigh the current and the proposed point by the probability of acceptance."""
    cutoff: Cutoff = "each_end"
    """How the Pulay term is switched off within `epsilon` of a node."""
    moments: int = Field(default=1, ge=0, le=8)
    """Bias moments that the smooth cutoff cancels."""
    epsilon: PositiveFloat | Literal["auto", "scan"] = "auto"
    """In bohr. `auto` is 0.4 of the median node distance; `scan` applies the paper's rule."""
    shrinkage: bool = True
    """Shrink the bands' noisy part of a large cell's forces. Labels are exact by default."""
    control_variates: bool = True
    """Subtract cross-fitted terms of zero mean."""
    observables: tuple[Observable, ...] = ()
    """What to measure besides energy, forces and stress."""
