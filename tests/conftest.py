import os

# Test processes run side by side, one to a core.
os.environ.setdefault("PJRT_NPROC", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]

import pytest  # noqa: E402
from services import prefect_server  # noqa: E402

import qmcmd.core.kernels.types  # noqa: E402, F401 (float64)
from qmcmd.core.kernels.cache import make_room  # noqa: E402


@pytest.fixture(autouse=True, scope="module")
def room_for_kernels():
    make_room()


@pytest.fixture(scope="session")
def prefect_api(tmp_path_factory):
    with prefect_server(tmp_path_factory.mktemp("prefect")) as environment:
        yield environment
