"""Every setting, in groups. A part of the code is given its own group alone."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat

GridSize = Annotated[int, Field(ge=1, le=16)]


class SettingsGroup(BaseModel):
    """Frozen, hence hashable; an unknown name or a NaN stops the run."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )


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
    determinants: int | None = Field(default=None, ge=1, le=16)
    """Most of a molecule: by default 4, or 9 in a closed shell with pseudopotentials."""
    reach: float = Field(default=2.0, ge=1, le=6)
    """Range of the pair functions in a periodic cell, in units of rs."""
    plane_wave_cutoff: float = Field(default=2.5, ge=1.2, le=6)
    """Largest wave vector of the orbitals, in units of the Fermi wave vector."""
    precision: Literal["float32", "float64"] = "float32"
    """Arithmetic of the wave function. Coulomb sums and averages always use float64."""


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
    """How far a Hamiltonian move carries a coordinate, in bohr (rms, before the drift)."""
    acceptance: float = Field(default=0.7, ge=0.1, le=0.95)
    """The fraction of accepted moves at which the leapfrog step aims."""
    ewald_tolerance: float = Field(default=1e-6, ge=1e-14, le=1e-3)
    """Truncation error of the Ewald sums, in Ha per electron."""


class OptimizationSettings(SettingsGroup):
    most_steps: int = Field(default=1200, ge=0, le=10**7)
    """Limit on the first geometry's steps, where the stopping rule decides."""
    warm_steps: int = Field(default=10, ge=0, le=10**5)
    """At each later geometry; up to 6 times as many after a long move, and in larger molecules."""
    later_steps: int | None = Field(default=None, ge=0, le=10**5)
    """If given, a cell that is too far for that starts from the last cell's, with so many steps."""
    tolerance: float = Field(default=5e-5, ge=0)
    """Stop once a quarter of the steps so far gained less than this, in Ha per electron."""
    rate: float = Field(default=0.3, gt=0, le=1)
    """First learning rate, as a fraction of the Newton step."""
    rate_halving: int = Field(default=150, ge=1)
    """Steps after which the rate has fallen to half."""
    warm_rate: float = Field(default=0.08, gt=0, le=1)
    """Learning rate at later geometries, twice it in larger molecules; the falling rate's floor."""
    damping: float = Field(default=1e-5, gt=0)
    """The least that is added to the curvature's diagonal, in Ha per electron."""
    memory: float = Field(default=0.9, ge=0, lt=1)
    """Weight of the past in the curvature's running average."""
    largest_step: float = Field(default=0.2, gt=0)
    """Longest step in parameter space, within which the network is nearly linear."""
    moves: int = Field(default=1, ge=1, le=100)
    """Moves between steps; with pseudopotentials twice as many, or four times in a cell."""
    acceptance_trick: bool = False
    """Weigh the current and the proposed point in the gradient, at twice the cost."""


HellmannFeynman = Literal["bare", "ibp1", "ibp2", "qian"]
Cutoff = Literal["none", "one_point", "two_point", "smooth", "each_end"]
Observable = Literal["structure_factor"]  # modules of `qmc/observables`, each with an `Observable`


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
    """Shrink the orbital-response Pulay term of a large cell. Labels are exact by default."""
    control_variates: bool = True
    """Subtract cross-fitted terms of zero mean."""
    observables: tuple[Observable, ...] = ()
    """What to measure besides energy, forces and stress."""


DAMPING, LANGEVIN_FRICTION = 0.2, 0.02  # 1 / fs, without a temperature and with one
PRESETS: dict[str, dict[str, Any]] = {
    "quick": {
        "sampling": {"walkers": 256, "samples": 8192, "twist_span": 400},
        "optimization": {"most_steps": 100, "tolerance": 5e-4, "warm_steps": 8},
    },
    "standard": {},
    "accurate": {
        "sampling": {"walkers": 1024, "samples": 524_288, "twist_span": 7600},
        "optimization": {"most_steps": 3000, "tolerance": 1e-5, "warm_steps": 30},
    },
}


class DynamicsSettings(SettingsGroup):
    steps: int | None = Field(default=None, ge=0, le=10**7)
    """Time steps. The start is stored as a frame too, and a larger number extends a run."""
    timestep: float = Field(default=0.5, gt=0, le=20)
    """In fs; by default 0.5."""
    friction: float | None = Field(default=None, ge=0)
    """In 1/fs. By default 0.2 for damped dynamics; at a temperature, the phase decides."""
    temperature: float | None = Field(default=None, gt=0, le=1e6)
    """In K. Turns on Langevin dynamics."""
    pressure: float | None = Field(default=None, ge=-1e3, le=1e6)
    """In GPa. The cell then changes its volume."""
    flexible_cell: bool = False
    """With a pressure, a solid's cell changes its shape too."""
    beads: int = Field(default=1, ge=1, le=1024)
    """More than one gives path-integral dynamics of the nuclei, at the temperature."""
    every: int = Field(default=1, ge=1, le=10**7)
    """Time steps from one stored frame to the next."""

    @property
    def first_friction(self) -> float:
        usual = DAMPING if self.temperature is None else LANGEVIN_FRICTION
        return usual if self.friction is None else self.friction

    @property
    def is_damped(self) -> bool:
        return self.temperature is None and self.friction != 0


class RelaxationSettings(SettingsGroup):
    steps: int = Field(default=60, ge=0, le=10**5)
    """Most moves: by default 12 for each atom and at least 60, or 2000 with a potential."""
    pressure: float | None = None
    """In GPa. Relaxes the cell too."""


class EquationOfStateSettings(SettingsGroup):
    scales: tuple[Annotated[float, Field(ge=0.3, le=3)], ...] = (0.99, 1.0, 1.01)
    """Factors on all lengths; by default 0.99 1 1.01."""


class LearningSettings(SettingsGroup):
    temperatures: tuple[Annotated[float, Field(gt=0, le=1e6)], ...] = ()
    """In K. Every structure is explored at each."""
    minutes: float | None = Field(default=None, gt=0)
    """The time limit, over all starts of the run. A larger number continues it."""
    target_error: float | None = Field(default=None, gt=0)
    """Stop once the force error on labels that were left out is below this, in eV/Å."""
    steps: int = Field(default=1000, ge=10, le=10**6)
    """Time steps of exploration for each label."""
    shortest_cell: float = Field(default=3.8, ge=0, le=8)
    """In rs. A solid or liquid with a shorter lattice vector is labelled in a supercell."""


class FitSettings(SettingsGroup):
    cutoff: float | None = Field(default=None, ge=1, le=10)
    """In Å. By default the radius that holds 48 atoms, and at most 4.5 bonds or 6 Å."""
    terms: int = Field(default=200, ge=1, le=4000)
    """Basis functions over all elements, by default 200. Those for pairs are always kept."""
    minutes: float | None = Field(default=None, ge=0)
    """The time for training a network. By default it suits the labels, and is under an hour."""


class TwistSettings(SettingsGroup):
    """The boundary conditions of a cell."""

    twist: tuple[float, float, float] | None = None
    """In fractions of the reciprocal vectors. With `twists`, it shifts the grid."""
    twists: tuple[GridSize, GridSize, GridSize] | Literal["auto"] | None = None
    """A Monkhorst-Pack grid of twists to average over. With `bulk`, by default `auto`."""
    bulk: bool | None = None
    """Choose twists and add size corrections. On for a solid or liquid, unless twists are given."""
    symmetry: bool = True
    """With `bulk`, reduce the twists by the crystal's symmetry, and symmetrise the results."""
    opposite_twist: bool = False
    """Put the down spins at minus the up spins' twist."""

    @property
    def grid(self) -> tuple[int, int, int] | Literal["auto"]:
        return self.twists or ("auto" if self.bulk else (1, 1, 1))


class CalculationSettings(TwistSettings):
    """What one evaluation of the forces is asked for."""

    charge: int | None = None
    """Net charge of a molecule. By default the structure's."""
    spin: int | Literal["lowest"] | None = None
    """Up minus down electrons. By default the structure's, else the ground state's."""
    pseudopotentials: str | None = None
    """`ccecp`, `none` or a file in NWChem's format. By default `ccecp` if an atom is past Li."""
    force_error: float | None = Field(default=None, gt=0)
    """Sample until every force component has this error, in eV/Å."""
    stress_error: float | None = Field(default=None, gt=0)
    """Sample until every stress component has this error, in GPa."""


class VMCSettings(TwistSettings):
    """What the ranks need."""

    seed: int = Field(default=0, ge=0, lt=2**63)
    """With the same settings and ranks, the same seed gives the same numbers on one kind of CPU."""
    ranks: int = Field(default=1, ge=1, le=4096)
    """MPI ranks."""
    samples: int | None = Field(default=None, ge=1, le=10**12)
    """Per force evaluation, over all ranks and twists. With a wanted error, the least taken."""
    optimization_steps: int | None = Field(default=None, ge=0, le=10**7)
    """At the first geometry. By default the stopping rule decides."""
    wavefunction: str | None = None
    """The start: a run's folder, `hydrogen` or `scratch`. By default `hydrogen` if it applies."""
    dmc: bool = False
    """Add the energy and pressure of diffusion Monte Carlo. Forces and stress stay variational."""
    network: WaveFunctionSettings = WaveFunctionSettings()
    sampling: SamplingSettings = SamplingSettings()
    optimization: OptimizationSettings = OptimizationSettings()
    estimators: EstimatorSettings = EstimatorSettings()


class Settings(VMCSettings, CalculationSettings):
    """All that a user can give."""

    format_version: Literal[2] = 2
    """Of the settings file."""
    preset: Literal["quick", "standard", "accurate"] = "standard"
    """Sets the numbers of walkers, samples and optimisation steps."""
    potential: str | None = None
    """A learned potential in place of QMC: a run's folder, a file, or `hydrogen`."""
    format: str | None = None
    """ASE's name for the structure's format, or `ipi`. By default it is detected."""
    units: Literal["angstrom", "bohr"] | None = None
    """Of the file's lengths; for `fit`, with eV or Ha. By default what its format says."""
    elements: str | None = None
    """The element of each type number in the structure file, in order, such as `O H`."""
    md: DynamicsSettings = DynamicsSettings()
    relax: RelaxationSettings = RelaxationSettings()
    eos: EquationOfStateSettings = EquationOfStateSettings()
    learn: LearningSettings = LearningSettings()
    fit: FitSettings = FitSettings()
