PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
READY := .venv/.installed
PYTEST := $(BIN)/pytest -q
# As on the ranks: mapping a kernel's workspace anew for each call costs page faults.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=1073741824 MALLOC_TRIM_THRESHOLD_=2147483648
DEPLOY_PACKAGES := slurmctld slurmd slurm-client munge chromium postgresql iproute2 buildah debootstrap docker-compose
DEPLOY_TESTS := tests

.PHONY: install demo test test-flows test-faults test-cuda lint docs validate benchmark test-deploy pins

install: $(READY)

$(READY): requirements.txt requirements-dev.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-deps -r requirements.txt -r requirements-dev.txt
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

demo: $(READY)
	$(BIN)/qmcmd md examples/h16_displaced.xyz --config examples/demo.toml --output runs/demo

test: $(READY)
	$(KEEP_MEMORY) $(PYTEST) -n 2 --dist loadgroup

test-flows: $(READY)
	$(PYTEST) -m flows

test-faults: $(READY)
	$(PYTEST) -m faults

# Needs no GPU, but gigabytes of NVIDIA's libraries. JAX's check of their versions would need one.
test-cuda: $(READY)
	$(BIN)/pip install --quiet --no-deps --upgrade --target .venv/cuda -r requirements-cuda.txt
	JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 PYTHONPATH=.venv/cuda $(PYTEST) -m cuda

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/mkdocs build

validate: $(READY)
	$(PYTEST) -s -m validation

# Needs root on Debian. DEPLOY_TESTS and DEPLOY_PACKAGES narrow it down.
test-deploy: $(READY)
	deploy/install-test-tools.sh $(DEPLOY_PACKAGES)
	$(PYTEST) -m deploy $(DEPLOY_TESTS)

benchmark: $(READY)
	$(BIN)/python benchmarks/run.py

# Needs uv. The pins name no index, so they work with any mirror.
pins:
	uv pip compile -q --no-header --no-annotate --python-version 3.11 --extra mpi pyproject.toml -o requirements.txt
	uv pip compile -q --no-header --no-annotate --python-version 3.11 --extra dev -c requirements.txt pyproject.toml | grep -vxFf requirements.txt > requirements-dev.txt
	uv pip compile -q --no-header --no-annotate --python-version 3.11 --extra cuda -c requirements.txt pyproject.toml | grep -vxFf requirements.txt > requirements-cuda.txt
