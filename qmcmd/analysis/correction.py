"""The stored result of `check`."""

import json
from typing import Any

from qmcmd.analysis.averages import UNITS
from qmcmd.core.estimate import Estimate
from qmcmd.core.units import OF_DMC
from qmcmd.errors import InputError
from qmcmd.io.folder import RunFolder

CHECK, CHECK_VERSION = "check.json", 1


def read(folder: RunFolder) -> dict[str, Any] | None:
    path = folder.path / CHECK
    record = json.loads(path.read_text(encoding="utf-8")) if path.exists() else None
    if record and record["format_version"] > CHECK_VERSION:
        raise InputError(f"{path} has a format version that needs a newer qmcmd.")
    return record


def lines(record: dict[str, Any] | None) -> list[str]:
    if not record:
        return []
    found = [f"Checked by QMC on {len(record['frames'])} frames, up to {record['frames'][-1]}:"]
    for name in (name for name in (*UNITS, *OF_DMC) if name in record["correction"]):
        unit = UNITS[OF_DMC.get(name, name)]
        shift, total = (
            Estimate(record[part][name], record[part][f"{name}_error"])
            for part in ("correction", "corrected")
        )
        found.append(
            f"  {name}: a correction of {shift} {unit}, to a run too short for an average"
            if total.mean is None
            else f"  {name} {total} {unit}, after a correction of {shift}"
        )
    forces = Estimate(record["force_deviation"], record["force_deviation_error"])
    return [*found, f"  forces differ by {forces} eV/Å rms, without the noise"]
