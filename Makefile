PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/pip install --no-warn-conflicts
SOURCES := pyproject.toml $(wildcard raidpoly/codec/*.[ch] raidpoly/codec/*/*.[ch])
# These need no tool and, with the lint, take under a minute on two cores.
QUICK_TESTS := tests/test_docs.py tests/test_public_surface.py tests/format \
	$(addprefix tests/raidpoly/,protocol filesystem codec/test_known_answer.py codec/test_reed_solomon.py) \
	$(addprefix tests/coordinator/,topology api/auth upkeep/repair/test_plan.py) \
	$(addprefix tests/coordinator/api/s3/,test_buckets.py test_listings.py test_multipart.py test_objects.py)

# Every process of every test would otherwise compile what it imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test check lint clients compiled

demo: .venv/installed compiled
	$(BIN)/raidpoly demo $(FILE)

# Tests whose tools or rights are missing are left out, and named at the end: see tests/needs.py.
test: .venv/installed-test compiled
	@if [ "$$(id -u)" = 0 ]; then tests/install-tools; fi
	-@$(MAKE) --silent clients
	$(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder $(PYTEST_FLAGS)

check: lint compiled
	$(BIN)/pytest --quiet -n 2 --dist loadfile $(QUICK_TESTS)

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# S3 libraries that cannot share the tests' environment: see tests/clients/conftest.py.
clients: .venv/clients/s3fs .venv/clients/awscrt

.venv/clients/%: | $(BIN)/pip
	$(INSTALL) --quiet --no-compile --upgrade --target $@.unfinished $*
	mv $@.unfinished $@

# For the processes that may not write to the tree.
compiled: | $(BIN)/pip
	@$(BIN)/python -m compileall -q raidpoly nodes coordinator

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(SOURCES) | $(BIN)/pip
	$(INSTALL) --quiet --editable .
	touch $@

.venv/installed-test: $(SOURCES) | $(BIN)/pip
	$(INSTALL) --quiet --editable '.[test]'
	touch $@ .venv/installed
