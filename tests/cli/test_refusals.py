"""Bad input ends with status 2 and its cause, before JAX is loaded or anything is written."""

import subprocess
import sys

import pytest
from services import qmcmd, qmcmd_json
from systems import DATA

from qmcmd.cli.main import main

H2 = "2\n\nH 0 0 0\nH 0 0 0.74\n"


def periodic(lattice="3 0 0 0 3 0 0 0 3", pbc="T T T"):
    return H2.replace("\n\n", f'\nLattice="{lattice}" pbc="{pbc}"\n')


@pytest.mark.parametrize(
    ("content", "arguments", "cause"),
    [
        (None, "forces", "does not exist"),
        ("", "forces", "is empty"),
        ("3\n\nH 0 0 0\nH 0 0 1\n", "forces", "cut off"),
        ("2\n\nH 0 0 0\nH 0 0 nan\n", "forces", "NaN"),
        ("2\n\nH 0 0 0\nH 0 0 0\n", "forces", "on top of each other"),
        (periodic().replace("0.74", "3"), "forces", "on top of each other"),
        (periodic("0 0 0 0 0 0 0 0 0"), "forces", "no volume"),
        (periodic(pbc="T T F"), "forces", "only some directions"),
        (H2, "forces --spin 1", "spin of 1 is impossible"),
        (H2, "forces --spin 4", "impossible"),
        (H2, "forces --charge 2", "no electrons"),
        (periodic(), "forces --charge 1", "must be neutral"),
        ("1\n\nK 0 0 0\n", "forces", "H to Ar"),
        ("1\n\nNa 0 0 0\n", "forces --pseudopotentials none", "--pseudopotentials ccecp"),
        (H2, "forces --pseudopotentials missing.nw", "or a file"),
        ("1\n\nO 0 0 0\n", f"forces --pseudopotentials {DATA}/bfd_carbon.nw", "lack O"),
        (H2, "forces --potential hydrogen --spin 2", "--spin cannot apply"),
        (H2, "forces --potential hydrogen --preset quick --ranks 2", "--preset, --ranks cannot"),
        (periodic(), "md --steps 1 --potential hydrogen --no-bulk", "--no-bulk cannot apply"),
        (H2, "forces --potential hydrogen --dmc", "--dmc cannot apply"),
        (H2, "forces --stress-error 1", "--stress-error cannot apply"),
        (H2, "forces --elements H", "Leave --elements out"),
        (H2, "inspect --output here", "--output cannot apply"),
        (periodic(), "train --samples 100", "--samples cannot apply"),
        (H2.replace("\n\n", "\nenergy=-1\n"), "fit --charge 1", "--charge cannot apply"),
        (periodic(pbc="T T F"), "eos --potential hydrogen", "all three directions"),
        (H2, "forces --samples -5", "`samples`"),
        (H2, "md --steps -1", "`md.steps`"),
        (H2, "md", "--steps"),
        (H2, "forces --preset fast", "'quick'"),
        (H2, "forces --twists 2 2 2", "periodic cell"),
        (H2, "forces --twist 0.1 0 0", "periodic cell"),
        (H2, "forces --format nonsense", "--format"),
        (H2, "forces --wavefunction nowhere", "--wavefunction"),
        (H2, "forces --wavefunction hydrogen", "does not fit"),
        (H2, "forces --config nowhere.toml", "does not exist"),
        (H2, "relax --pressure 100", "periodic cell"),
        (H2, "md --steps 1 --pressure 100", "periodic cell"),
        (H2, "md --steps 1 --beads 4", "needs a --temperature"),
        (periodic(), "md --steps 1 --flexible-cell", "needs a --pressure"),
        (H2, "md --steps 1 --every 0", "`md.every`"),
        (H2, "md --steps 1 --potential nowhere", "no potential at nowhere"),
        (H2, "forces --potential a.xyz", "damaged"),
        (H2, "label --potential hydrogen", "takes no --potential"),
        (H2, "learn --minutes 1", "--temperature"),
        (H2, "learn --temperature 300 600", "--minutes"),
        (H2, "learn --temperature 300 -5 --minutes 1", "`learn.temperatures`"),
        (H2, "check", "not the folder of a qmcmd run"),
        (periodic(), "eos --scales 1", "at least two"),
        (periodic("900 0 0 0 900 0 0 0 900"), "forces", "outside the limits"),
        ("9\n\n" + "".join(f"Ne 0 0 {3 * i}\n" for i in range(9)), "forces", "limit of 64"),
        ("3\n\nC 0 0 0\nH 0 0.99 0.43\nH 0 -0.99 0.43\n", "forces", "with --spin"),
        (H2.replace("\n\n", "\ncharge=1\n"), "forces --potential hydrogen", "labels are neutral"),
    ],
)
def test_refusal(tmp_path, monkeypatch, capsys, content, arguments, cause):
    monkeypatch.chdir(tmp_path)
    if content is not None:
        (tmp_path / "a.xyz").write_text(content)
    command, *options = arguments.split()
    monkeypatch.setattr(sys, "argv", ["qmcmd", command, "a.xyz", *options])
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with pytest.raises(SystemExit) as outcome:
        main()
    assert outcome.value.code == 2
    assert cause in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} <= {"a.xyz"}


def test_the_checks_load_nothing_slow():
    slow = {"jax", "prefect", "mpi4py", "matplotlib"}
    code = f"import sys, qmcmd.cli.main; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_no_traceback(tmp_path):
    assert qmcmd("forces", tmp_path / "a.xyz", status=2).stderr.count("\n") == 1


def test_inspect(tmp_path):
    (tmp_path / "a.xyz").write_text(periodic())
    record = qmcmd_json("inspect", tmp_path / "a.xyz", "--units", "bohr", "--spin", 2)
    assert (record["formula"], record["atoms"], record["electrons"]) == ("H2", 2, [2, 0])
    assert record["rs"] == pytest.approx(1.47711, abs=1e-4)
    assert record["shortest_distance"] == pytest.approx(0.39159, abs=1e-4)
