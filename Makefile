# Each target makes the environment that it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint bench

demo: .venv/.installed
	$(BIN)/hybridloop demo

# The tests start hundreds of processes, which must not each compile the source anew.
test: .venv/.installed-dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist worksteal

# The suite on the lowest version of each dependency that pyproject.toml allows. Give the oldest Python, as PYTHON.
# The test tools come second, at their newest, and pip refuses to move the floors for them. ONLY goes to pytest.
LOWEST := .venv/lowest
test-lowest: .venv/.installed-dev
	$(PYTHON) -m venv --clear $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --no-annotate \
		--extra dask --extra fmu --extra global --extra symbolic pyproject.toml > $(LOWEST)/floors.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/floors.txt ".[dev]"
	$(LOWEST)/bin/pytest $(or $(ONLY),-n 2 --dist worksteal)

# mypy sees the top-level folders under their installed name through a link.
lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .venv/typed && ln -sfn ../.. .venv/typed/hybridloop
	cd .venv/typed && ../bin/mypy --config-file ../../pyproject.toml --explicit-package-bases \
		$(addprefix -p hybridloop.,$(subst /py.typed,,$(wildcard */py.typed)))

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[all,$*]"
	touch $@ .venv/.installed
