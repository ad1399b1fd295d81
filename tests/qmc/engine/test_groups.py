"""Real ranks in groups, by twist and by frame."""

import ase.io
import numpy as np
import pytest
from services import on_ranks, qmcmd_json, write_inputs

from qmcmd.io import checkpoint
from qmcmd.io.folder import RunFolder


def test_groups_get_all_walkers_of_their_twists_and_pool_them_as_one_rank_would(tmp_path):
    script = """
        import json, numpy as np
        from qmcmd.qmc.observables.accumulator import pooled
        from qmcmd.core.mpi import MPIRanks
        from qmcmd.core.ranks import Ranks
        from qmcmd.qmc.vmc.twist_distribution import TwistDistribution
        from qmcmd.qmc.vmc.state import Walkers

        world, found = MPIRanks(4), []
        for loads in [1, 1, 1, 1], [1, 3, 2, 1, 1], [1, 1, 1], [1, 1]:
            weights = np.array(loads) / sum(loads)
            values = np.random.default_rng(0).standard_normal((len(loads), 16))
            mine = np.split(values, 4, axis=1)[world.rank]
            share = TwistDistribution.of(weights, world)
            own = share.collected(Walkers(tuple(mine), world.rank))
            back = share.returned(own)
            parts = pooled(np.array(own.electrons), weights[share.own], world, share.group)
            found.append({
                "groups": share.groups,
                "restored": np.array_equal(back.electrons, mine) and back.step == 1.5,
                "together": world.mean_and_error(parts),
                "alone": Ranks().mean_and_error(pooled(values, weights, Ranks())),
            })
        with open(f"{world.rank}.json", "w") as file:
            json.dump(found, file)
    """
    for found in on_ranks(script, tmp_path, 4)[0]:
        assert [each["groups"] for each in found] == [4, 2, 1, 2]
        for each in found:
            assert each["restored"]
            assert each["together"] == pytest.approx(each["alone"])


@pytest.mark.slow
def test_two_groups_solve_half_of_the_twists_each_and_agree_with_one_rank(tmp_path):
    write_inputs(tmp_path)
    script = """
        import json, numpy as np
        from qmcmd import System
        from qmcmd.qmc.engine import snapshot
        from qmcmd.qmc.engine.engine import Engine
        from qmcmd.qmc.observables import orbital_response
        from qmcmd.io.config import resolve
        from qmcmd.core.mpi import MPIRanks
        from qmcmd.qmc.vmc.state import WaveFunction

        orbital_response.FEWEST_ATOMS, solved, bands = 2, [], WaveFunction.bands
        WaveFunction.bands = lambda psi, p, twist: solved.append(twist) or bands(psi, p, twist)
        world = MPIRanks(2)
        options = {"twists": (2, 2, 2), "samples": 16_384, "wavefunction": "scratch"}
        settings = resolve("tiny.toml", options)
        both, alone = Engine(settings, ranks=world), Engine(settings, ranks=world.split(2)[1])
        both.optimize(System([1, 1], [[0, 0, 0], [0.9, 1.2, 1.1]], np.diag([2.5, 2.7, 2.9])))
        results = [both.measure()]
        found = {"twists": sorted(set(map(int, solved))), "energies": both.vmc[3].energies}
        whole = snapshot.gathered(both.vmc, world)
        alone.vmc = snapshot.shared_out(whole, alone._context())
        results.append(alone.measure())
        found["samples"] = [each.samples for each in results]
        for name in "energy", "forces", "stress":
            found[name] = np.array([getattr(each, name) for each in results]).tolist()
        with open(f"{world.rank}.json", "w") as file:
            json.dump(found, file)
    """
    first, second = on_ranks(script, tmp_path)[0]
    assert (first["twists"], second["twists"]) == ([0, 2], [1, 3])
    assert first["samples"] == [16_384, 16_384]
    assert first["energies"] == second["energies"]
    for name, largest in ("energy", 0.01), ("forces", 0.02), ("stress", 0.001):
        (shared, error), (single, single_error) = np.array(first[name])
        assert second[name][0] == first[name][0]
        assert np.all(np.abs(shared - single) < 4 * np.hypot(error, single_error))
        assert error.max() < largest
        assert 0.6 < np.mean(error) / np.mean(single_error) < 1.6


@pytest.mark.flows
def test_frames_are_labelled_side_by_side_and_a_bad_one_spoils_no_other(tmp_path, prefect_api):
    structure, *config = write_inputs(tmp_path)
    bonds, output = (0.65, 0.55, 0.95, 0, 0.6, 1.0, 0.5), tmp_path / "out"
    structure.write_text("".join(f"2\n\nH 0 0 0\nH 0 0 {bond}\n" for bond in bonds))
    arguments = *config, "--ranks", 2, "--samples", 4096, "--output", output
    assert qmcmd_json("label", structure, *arguments, env=prefect_api)["failed"] == [3]
    labels = ase.io.read(output / "labels.extxyz", ":")
    assert [atoms.positions[1, 2] for atoms in labels] == [bond for bond in bonds if bond]
    # The force falls with the bond's length up to 1 Å, so swapped results would show.
    forces = np.array([atoms.get_forces()[1, 2] for atoms in labels])
    assert forces[5] > forces[1] > forces[3] > forces[0] > 0 > max(forces[2], forces[4])
    # The bad frame never reached the ranks, and no pair failed, so they were started once.
    assert len(RunFolder(output).record()["starts"]) == 1
    saved = checkpoint.load(output)[0]
    positions = saved["ensemble"]["system"]["positions"]
    assert saved["frames"] == 7
    assert np.ptp(positions[:, 2]) == pytest.approx(0.5 / ase.units.Bohr)
