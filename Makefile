PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := install --quiet --editable
PACKAGES := import sysconfig; print(sysconfig.get_path("purelib"))

# Beam's Flink runner exists for one release, so the integration tests have an environment of their own with it.
# With another release, as in `make test-all BEAM=2.78.0`, they run without the tests of Flink.
FLINK_BEAM := $(shell sed -n 's/^BEAM_VERSION = "\([^"]*\)".*/\1/p' services/flink_java.py)
BEAM ?= $(FLINK_BEAM)
INTEGRATION := .services/venv-beam-$(BEAM)
WITHOUT_FLINK := $(if $(filter $(FLINK_BEAM),$(BEAM)),,--ignore-glob='*flink*')
# These tests often wait, so two files run at once, each with its own broker. Flink's long file begins early.
SIDE_BY_SIDE := --numprocesses=2 --dist=loadfile --no-loadscope-reorder

.PHONY: demo test test-all test-integration lint bench keep-state
.NOTPARALLEL:

demo: .venv/installed
	@PATH="$(CURDIR)/$(BIN):$$PATH" allocator demo
	@echo "To have the allocator command in this shell: . $(BIN)/activate"

test: .venv/installed-dev
	$(BIN)/pytest tests/unit --numprocesses=logical --maxprocesses=8 --dist=worksteal

test-all: test test-integration

test-integration: $(INTEGRATION)/installed
	.ci/install-programs
	$(INTEGRATION)/bin/python -m pytest tests/integration benchmarks/test_benchmarks.py $(WITHOUT_FLINK) $(SIDE_BY_SIDE)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m testkit.public_apis

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.dated
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.channels
	$(BIN)/python -m benchmarks.growth

# Write the state that every later release must open. It replaces the folders of this release's number only.
keep-state: .venv/installed-dev
	$(BIN)/python -m tests.unit.state.keep_snapshots
	$(BIN)/python -m tests.integration.embedded.keep_state
	$(BIN)/python -m tests.integration.embedded.keep_killed_state

$(BIN)/pip $(INTEGRATION)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@:/bin/pip=)

.venv/installed: setup.py | $(BIN)/pip
	$(BIN)/pip $(PIP_INSTALL) .
	@touch $@

.venv/installed-dev: setup.py | $(BIN)/pip
	$(BIN)/pip $(PIP_INSTALL) '.[dev]'
	@touch $@ .venv/installed

# This environment sees the packages of the first, so only those that differ are installed again.
$(INTEGRATION)/installed: .venv/installed-dev | $(INTEGRATION)/bin/pip
	echo "import site; site.addsitedir('$$($(BIN)/python -c '$(PACKAGES)')')" > "$$($(INTEGRATION)/bin/python -c '$(PACKAGES)')/first.pth"
	$(INTEGRATION)/bin/pip $(PIP_INSTALL) '.[dev]' 'apache-beam==$(BEAM)'
	@touch $@
