"""The manual's commands, its snippets and the example scripts run as written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from services import BIN

pytestmark = pytest.mark.validation
ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    return lambda *command: subprocess.run(command, cwd=tmp_path, env=environment, check=True)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/getting-started.md",
        "docs/ase.md",
        "docs/workflows.md",
        "docs/potentials.md",
    ],
)
def test_a_page(run, page):
    """The lines that install are left to the tests of packaging."""
    blocks = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    for language, code in blocks:
        if language == "python":
            run(sys.executable, "-c", code)
        else:
            run("sh", "-exc", re.sub(r"(?m)^(make|\.) .*", "", code))


@pytest.mark.parametrize("script", sorted(path.name for path in ROOT.glob("examples/*.py")))
def test_an_example(run, script):
    run(sys.executable, f"examples/{script}")
