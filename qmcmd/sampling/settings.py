"""Settings of the Markov chains."""

from pydantic import Field

from qmcmd.core.settings import SettingsGroup


class SamplingSettings(SettingsGroup):
    walkers: int = Field(default=512, ge=8, le=2**22)
    """Independent chains, over all ranks; GPUs may take more. An optimisation step samples each."""
    samples: int = Field(default=65_536, ge=1, le=10**12)
    """Per force evaluation, where neither `samples` nor a wanted error is given."""
    most_samples: int = Field(default=10**8, ge=1, le=10**12)
    """Where sampling to a wanted error gives up, with a warning."""
    twist_span: int = Field(default=1900, ge=1, le=20_000)
    """The least number of twists times electrons of an automatic grid."""
    path_length: float = Field(default=1.0, gt=0, le=10)
    """How far a move carries each coordinate, in bohr (root mean square, before the drift)."""
    acceptance: float = Field(default=0.7, ge=0.1, le=0.95)
    """The share of accepted moves at which the leapfrog step aims."""
    ewald_tolerance: float = Field(default=1e-6, ge=1e-14, le=1e-3)
    """Truncation error of the Ewald sums, in Ha per electron."""
