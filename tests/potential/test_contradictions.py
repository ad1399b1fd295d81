"""`fit` of other codes' files: those that are sound, and those that contradict themselves."""

import itertools

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from services import qmcmd_json
from systems import DATA

from qmcmd import InputError, LearnedCalculator
from qmcmd.core.estimate import Estimate
from qmcmd.io.frame import Frame
from qmcmd.io.geometry import with_vacuum
from qmcmd.jobs.fit import fit_files
from qmcmd.potential.training import consistency, regression
from qmcmd.potential.training.rows import Rows

pytestmark = pytest.mark.xdist_group("contradictions")
FILES = DATA / "labels"


def fit(folder, *paths, **options):
    return fit_files(list(paths), folder / "out", None, options)


@pytest.mark.parametrize(
    "name",
    [
        *("plain.xyz", "zero_weight.xyz", "reference_virial.xyz", "lower_case.xyz"),
        *("potential_energy.xyz", "angstrom.data", "isolated_atom.xyz", "six_stresses.xyz"),
        *("nan_stress.xyz", "with_slab.xyz", "empty_value.xyz"),
    ],
)
def test_a_sound_file_gives_the_exact_values_of_its_pair_potential(tmp_path, name):
    folder = fit(tmp_path, FILES / name, units="angstrom" if name.endswith("data") else None)
    probe, thin = (ase.io.read(FILES / each) for each in ("probe.xyz", "probe_thin.xyz"))
    probe.calc, thin.calc = LearnedCalculator(folder.path, True), LearnedCalculator(folder.path)
    assert probe.get_potential_energy() / 8 == pytest.approx(-13.341, abs=0.003)
    assert -probe.get_stress()[:3].mean() / units.GPa == pytest.approx(140.3, abs=1)
    assert "forces" in folder.record()["summary"]["held_out"]
    with pytest.warns(UserWarning, match="density is 0.274"):
        thin.get_forces()


def changed(path, chosen=slice(None), energy=1, forces=1, stress=1, shift=0):
    frames = ase.io.read(FILES / "plain.xyz", ":")
    for results in (atoms.calc.results for atoms in frames[chosen]):
        results["energy"] = energy * results["energy"] + 8 * shift
        results["forces"], results["stress"] = (
            forces * results["forces"],
            stress * results["stress"],
        )
    ase.io.write(path, frames)
    return path


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("stress_sign.xyz", "stresses .* contradict .* other sign"),
        ("stress_kbar.xyz", "stresses .* contradict .* kbar"),
        ({"stress": 1 / units.GPa}, "in GPa"),
        ({"stress": -1, "chosen": slice(3)}, "stresses of 3 frames"),
        ({"forces": -1}, "forces are gradients"),
        ({"forces": -1, "chosen": slice(0, None, 2)}, "Some are gradients"),
        ({"energy": 1 / units.Ha}, "energies are in Ha"),
        ({"forces": units.Bohr / units.Ha}, "forces are in Ha/bohr"),
        ({"shift": 13.6, "chosen": slice(3)}, r"two zeros .* 3 frames .* \+13.6 eV"),
        ({"shift": -0.3, "chosen": slice(4, None)}, "two zeros"),
    ],
)
def test_a_contradiction_is_refused_with_its_cause(tmp_path, change, cause):
    path = FILES / change if isinstance(change, str) else changed(tmp_path / "a.xyz", **change)
    with pytest.raises(InputError, match=cause):
        fit(tmp_path, path)
    assert not (tmp_path / "out").exists()


def test_so_is_another_zero_than_the_starts(tmp_path):
    start = str(fit(tmp_path, FILES / "plain.xyz").path)
    with pytest.raises(InputError, match="another zero"):
        fit(tmp_path / "more", changed(tmp_path / "a.xyz", shift=13.6), potential=start)
    with pytest.raises(InputError, match="--terms cannot apply"):
        fit(tmp_path / "more", FILES / "plain.xyz", potential=start, fit={"terms": 50})


def test_a_file_that_is_given_twice_counts_once(tmp_path):
    once = fit(tmp_path / "once", FILES / "plain.xyz").record()["summary"]
    twice = fit(tmp_path, FILES / "plain.xyz", FILES / "lower_case.xyz").record()["summary"]
    assert (twice["labels"], twice["held_out"]) == (8, once["held_out"])
    assert "8 frames repeat" in twice["read"][-1]


def copper(seed):
    """Phases that a small basis cannot hold at once."""
    kinds = {
        "fcc": lambda n: (bulk("Cu", a=3.6, cubic=True), 0.03),
        "hot": lambda n: (bulk("Cu", a=3.7, cubic=True) * (2, 1, 1), 0.3),
        "bcc": lambda n: (bulk("Cu", "bcc", a=2.85, cubic=True) * (2, 2, 1), 0.02),
        "volumes": lambda n: (bulk("Cu", a=3.3 + 0.12 * n), 0),
        "dimers": lambda n: (Atoms("Cu2", [[0, 0, 0], [0, 0, 1.9 + 0.3 * n]]), 0),
        "slabs": lambda n: (fcc111("Cu", (2, 1, 3), vacuum=6), 0.05),
    }
    for (name, make), n in itertools.product(kinds.items(), range(6)):
        atoms, width = make(n)
        atoms.rattle(width, rng=np.random.default_rng([seed, n]))
        names = ["energy", "forces"] + ["stress"] * int(atoms.pbc.all())
        values = {name: EMT().get_property(name, atoms) for name in names}
        estimates = {name: Estimate(value, 0 * value) for name, value in values.items()}
        yield consistency.Origin(name, n), Frame.of(with_vacuum(atoms), estimates=estimates)


def test_a_poor_model_of_many_phases_is_no_contradiction():
    origins, labels = zip(*copper(5), strict=True)
    basis = regression.basis_for([label.to_atoms() for label in labels], 3.6, 30)
    rows = [Rows.of(basis, label) for label in labels]
    for count in 2, 3, 6:
        for chosen in itertools.combinations(range(6), count):
            indices = [6 * kind + n for kind in chosen for n in range(6)]
            consistency.check(basis, [rows[i] for i in indices], [origins[i] for i in indices])
    flipped = [each._replace(whole=np.where(each.kinds == 1, -1, 1) * each.whole) for each in rows]
    with pytest.raises(InputError, match="contradict"):
        consistency.check(basis, flipped, origins)


def test_the_limits_of_qmc_are_not_those_of_a_potential(tmp_path):
    """Copper, a cluster of many electrons, a slab, and a sheared cell."""
    ase.io.write(tmp_path / "cu.xyz", [label.to_atoms() for _, label in copper(0)])
    name = fit(tmp_path, tmp_path / "cu.xyz", fit={"terms": 60}).path
    slab = fcc111("Cu", (3, 3, 3))
    slab.rattle(0.03)
    ase.io.write(tmp_path / "slab.xyz", slab)
    options = {"cwd": tmp_path}
    record = qmcmd_json("forces", "slab.xyz", "--potential", name, **options)
    slab.calc = LearnedCalculator(name, quiet=True)
    np.testing.assert_allclose(slab.get_forces(), record["forces"], atol=1e-6)
    exact = EMT().get_forces(slab)
    assert np.std(slab.get_forces() - exact) < np.std(exact) / 2
    assert qmcmd_json("inspect", "slab.xyz", "--potential", name, **options)["atoms"] == 27


@pytest.mark.parametrize("shear", [12, 300])
def test_a_sheared_cell_has_the_values_of_its_reduced_one(shear):
    atoms = ase.io.read(FILES / "skew12.xyz")
    atoms.cell, atoms.calc = np.diag(np.diag(atoms.cell)), LearnedCalculator(quiet=True)
    expected = atoms.get_forces(), atoms.get_stress()
    atoms.cell = (np.eye(3) + shear * np.eye(3, k=-1)) @ atoms.cell
    for calculator in atoms.calc, LearnedCalculator(quiet=True):
        np.testing.assert_allclose(calculator.get_forces(atoms), expected[0], atol=1e-6)
        np.testing.assert_allclose(calculator.get_stress(atoms), expected[1], atol=1e-6)


def test_its_own_limits_are_refused_at_once(monkeypatch, tmp_path):
    atoms = Atoms(numbers=np.ones(1_000_001, int), calculator=LearnedCalculator())
    with pytest.raises(InputError, match="1,000,001 atoms"):
        atoms.get_forces()
    monkeypatch.setattr("qmcmd.jobs.fit.MOST_FRAMES", 7)
    with pytest.raises(InputError, match="8 frames are past"):
        fit(tmp_path, FILES / "plain.xyz")


@pytest.mark.parametrize("kept", ["energy", "forces", "energy stress", "forces stress"])
def test_any_kinds_of_labels_can_be_fitted(tmp_path, kept):
    frames = ase.io.read(FILES / "plain.xyz", ":")
    for atoms in frames:
        atoms.calc.results = {name: atoms.calc.results[name] for name in kept.split()}
    ase.io.write(tmp_path / "some.xyz", frames[:5])
    ase.io.write(tmp_path / "one.xyz", frames[5])
    summary = fit(tmp_path, tmp_path / "some.xyz", tmp_path / "one.xyz").record()["summary"]
    assert summary["labels"] == 6
    assert any("zero is arbitrary" in line for line in summary["read"]) == ("energy" not in kept)
