# Each target sets up .venv itself. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# pip would compile on one core, libraries' tests included, and skip src. Start-up is slow without bytecode.
COMPILE := $(BIN)/python -m compileall -qq -j0 -x /tests/ src $(VENV)/lib || true

.PHONY: demo test test-gpu lint wheel-check format clean

demo: $(VENV)/.installed
	$(BIN)/rarescan demo --force

test: lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal --durations 15

# The real CUDA libraries on an emulated GPU, and the builds for other architectures. See docs/gpu.md.
test-gpu: $(VENV)/.installed-gpu
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -p emulator.plugin -m 'gpu or slow_gpu' \
		--numprocesses 2 --dist loadgroup --durations 10

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src
	$(BIN)/lint-imports

wheel-check: $(VENV)/.installed
	.ci/check-wheel $(BIN)/python

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

clean:
	rm -rf $(VENV) build/emulator rarescan-demo

# pip is the last file that venv makes, so a failed attempt is tried again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "rarescan needs Python 3.11 or newer, but '$(PYTHON) --version' says: $$($(PYTHON) --version 2>&1)" >&2; \
		echo "Name another interpreter, as in: make PYTHON=python3.12 $(MAKECMDGOALS)" >&2; \
		exit 1; }
	$(PYTHON) -m venv --clear $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --no-compile --editable .
	@$(COMPILE)
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --no-compile --editable '.[dev]'
	@$(COMPILE)
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-gpu: $(VENV)/.installed-dev
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --no-compile --editable '.[cuda13]'
	@$(COMPILE)
	@touch $@
