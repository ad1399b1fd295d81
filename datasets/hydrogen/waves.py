"""Density waves, which a small cell's liquid never shows, and a large cell may fall into."""

import numpy as np
from ase.calculators.calculator import Calculator
from ase.calculators.mixing import SumCalculator

STRONGEST = 3.0  # eV Å^3: a wave's potential over the density, at most


class Field(Calculator):
    """E = amplitude x sum_i cos(wave . r_i), in eV and Å."""

    implemented_properties = ("energy", "forces")

    def __init__(self, amplitude, wave):
        super().__init__()
        self.amplitude, self.wave = amplitude, wave

    def calculate(self, atoms, *rest):
        super().calculate(atoms, *rest)
        values = self.amplitude * np.exp(1j * atoms.positions @ self.wave)
        self.results = {"energy": values.real.sum(), "forces": np.outer(values.imag, self.wave)}


def with_wave(calculator, atoms, random):
    """The calculator, in a field of random strength along the cell's longest side."""
    wave = 2 * np.pi * atoms.cell.reciprocal()[atoms.cell.lengths().argmax()]
    amplitude = STRONGEST * random.random() ** 2 * len(atoms) / atoms.get_volume()
    return SumCalculator([calculator, Field(amplitude, wave)])
