import ase.io
import pytest
from ase.build import bulk

from qmcmd import LearnedCalculator
from qmcmd.dynamics.loop import Stepper
from qmcmd.errors import ExtrapolationError
from qmcmd.io.folder import RunFolder
from qmcmd.jobs import md
from qmcmd.jobs.md import Dynamics


def advance(folder, last, **section):
    ase.io.write(folder / "start.xyz", bulk("H", "fcc", a=2.0, cubic=True) * 2)
    options = {"potential": "hydrogen", "md": {"steps": last, "temperature": 3000, **section}}
    job = Dynamics(folder / "start.xyz", folder / "run", None, options)
    with job.start() as run:
        md.advance(run, Stepper(job.atoms, job.settings.md, 0), last)


def test_each_frame_has_the_results_and_errors_of_its_own_geometry(tmp_path):
    advance(tmp_path, 20)
    frames, calculator = RunFolder(tmp_path / "run").frames(), LearnedCalculator()
    assert len(frames) == 21
    for frame in frames:
        forces = calculator.get_forces(frame.to_atoms())
        assert frame.results["forces"] == pytest.approx(forces, abs=1e-4)
        assert frame.errors["forces"] == pytest.approx(calculator.errors["forces"], abs=1e-5)


def test_the_steps_that_ran_ahead_of_a_stop_are_not_stored(tmp_path):
    with pytest.raises(ExtrapolationError, match="outside the potential's training domain") as lost:
        advance(tmp_path, 2000, pressure=5000)
    frames = RunFolder(tmp_path / "run").frames()
    assert f"Stopped at step {len(frames)}." in str(lost.value)
