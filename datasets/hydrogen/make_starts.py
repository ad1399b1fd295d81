"""Write the cells from which the chains of `learn` set out: python make_starts.py ATOMS FILE"""

import runpy
import sys
from pathlib import Path

import ase.io
import numpy as np

RS = 1.25, 1.6, 1.42, 1.15, 1.5, 1.7, 1.34
CLASSICAL = Path(__file__).parents[2] / "examples" / "hydrogen_model" / "make_cells.py"

hydrogen, count = runpy.run_path(str(CLASSICAL))["hydrogen"], int(sys.argv[1])
random = np.random.default_rng(count)
cells = [hydrogen(count, rs, count // 2 * (rs > 1.4), 0.005, random) for rs in RS]
ase.io.write(sys.argv[2], cells)
