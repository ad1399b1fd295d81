"""The `analyze` command."""

import json
from contextlib import closing

from ase.units import kB
from rich.console import Console

from qmcmd.analysis.report import estimators
from qmcmd.core.progress import Display, Event
from qmcmd.errors import InputError
from qmcmd.io import checkpoint, hdf5
from qmcmd.io.folder import RunFolder
from qmcmd.qmc.engine.remote import RemoteEngine


def analyze_run(folder: RunFolder, samples: int, ranks: int, as_json: bool) -> None:
    """Writes figures and `analysis.json` into the folder `analysis`, and leaves the run alone."""
    settings, frames = folder.settings().model_copy(update={"ranks": ranks}), folder.frames()
    if "ensemble" not in checkpoint.load(folder.path)[0]:
        raise InputError(f"{folder.path} holds no wave function yet.")
    with (
        closing(Display()) as display,
        closing(RemoteEngine(settings, folder.path.resolve(), display)) as engine,
    ):
        engine.restore()
        comparison = engine.analyze(samples)

    figures = dict(estimators.figures(comparison))
    if settings.md.temperature and len(frames) > 2 and len(frames[0].numbers) > 1:
        figures["nuclear_pair_correlation"] = estimators.thermal_figure(
            frames, kB * settings.md.temperature
        )
    destination, record = folder.path / "analysis", estimators.to_json(comparison)
    destination.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(destination / f"{name}.png", dpi=150)
    hdf5.write_text(destination / "analysis.json", json.dumps(record, indent=1))
    if as_json:
        print(json.dumps(record))
    else:
        for table in estimators.tables(record):
            Console(width=100).print(table)
        print(
            f"Means are of the first component, on {record['samples']} samples; variances of all."
        )
        print(f"The paper's rule gives epsilon = {record['epsilon_bohr']:.3g} bohr.")
    display(Event(f"Figures: {destination}"))
