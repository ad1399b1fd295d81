"""Factors from atomic units to those of ASE. They are applied once, at the edge."""

from ase.units import Bohr, GPa, Hartree

LENGTH: float = Bohr  # Å
ENERGY: float = Hartree  # eV
FORCE: float = Hartree / Bohr  # eV / Å
STRESS: float = Hartree / Bohr**3  # eV / Å^3
PRESSURE: float = STRESS / GPa  # GPa
FACTORS = {"energy": ENERGY, "forces": FORCE, "stress": STRESS, "pressure": PRESSURE}
FACTORS |= {"pulay_pressure": PRESSURE, "variance": ENERGY**2}
OF_DMC = {"dmc_energy": "energy", "dmc_pressure": "pressure"}  # and what each corrects
FACTORS |= {name: FACTORS[corrected] for name, corrected in OF_DMC.items()}
