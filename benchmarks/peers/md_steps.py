"""Repeated MD steps through the calculator of whichever qmcmd is installed, as one line of JSON.

python md_steps.py STRUCTURE SETTINGS_AS_JSON STEPS CORE
"""

import json
import os
import sys
import time

structure, settings, steps, core = sys.argv[1:]
os.sched_setaffinity(0, {int(core)})

import ase.io  # noqa: E402

from qmcmd import QMCCalculator  # noqa: E402

atoms, records = ase.io.read(structure), []
with QMCCalculator(quiet=True, **json.loads(settings)) as atoms.calc:
    for _ in range(int(steps)):
        start = time.perf_counter()
        record = {"forces": atoms.get_forces().tolist()}
        record |= {"stress": atoms.get_stress().tolist()} if atoms.pbc.all() else {}
        errors = {f"{name}_error": atoms.calc.errors[name].tolist() for name in record}
        records.append(record | errors | {"seconds": time.perf_counter() - start})
        # A rigid shift is a new geometry, with all its set-up, and has the same forces.
        atoms.translate([0.01, 0.02, 0.03])
print(json.dumps(records))
