PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(VENV)-lowest
PROGRAMS := $(VENV)-programs
OPERATOR := $(VENV)-operator
QUICK := tests/storage tests/cohort tests/test_reference.py tests/promises/test_stores.py

.PHONY: demo test test-clusters test-lowest lint docs benchmark

demo: $(VENV)/.package
	$(BIN)/afdask demo --out afdask-demo

test: $(VENV)/.tools
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

# Real Kubernetes, SLURM and S3 servers, on hosts that are namespaces. They need root, and the Debian packages that
# .ci/run installs.
test-clusters: $(VENV)/.tools $(PROGRAMS)/.installed $(OPERATOR)/.installed
	PATH="$$PATH:$(abspath $(PROGRAMS))/bin:$(abspath $(OPERATOR))/bin" \
		$(BIN)/python -m pytest --exitfirst tests/clusters

# The quick tests, in a second environment that has each dependency at its lower bound.
test-lowest: $(LOWEST)/.tools
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/python -m pytest --numprocesses 2 --dist loadfile $(QUICK)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# SPHINXOPTS="-D nb_execution_mode=off" leaves the notebooks unrun, which is quicker.
docs: $(VENV)/.docs
	rm -rf build/docs
	$(BIN)/python -m sphinx build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/docs/doctrees \
		$(SPHINXOPTS) . build/docs/html
	@echo "Open build/docs/html/index.html"

benchmark: $(VENV)/.package
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ $(VENV)/.package

$(VENV)/.tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@ $(VENV)/.package

$(PROGRAMS)/.installed:
	@command -v micromamba >/dev/null || { echo "The cluster tests take Kubernetes and SeaweedFS from conda-forge." \
		"Install micromamba, put it on the PATH, and run this again." >&2; exit 1; }
	rm -rf $(PROGRAMS)
	micromamba create --yes --quiet --prefix $(abspath $(PROGRAMS)) --override-channels --channel conda-forge \
		etcd "kubernetes-server=1.34" "kubernetes-client=1.34" seaweedfs
	touch $@

# The operator has an environment of its own, as it has an image of its own on a real cluster.
$(OPERATOR)/.installed: | $(VENV)/.tools
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OPERATOR)
	$(BIN)/uv pip install --quiet --python $(OPERATOR) dask-kubernetes
	touch $@

$(LOWEST)/.tools: pyproject.toml .ci/lowest.py | $(VENV)/.tools
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/python .ci/lowest.py > $(LOWEST)/constraints.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --constraints $(LOWEST)/constraints.txt --editable ".[test]"
	touch $@
