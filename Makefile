PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: install demo test test-all lint bench bench-full lock

install: $(READY)

$(READY): requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python .venv --compile-bytecode --requirements requirements.txt
	$(BIN)/uv pip install --quiet --python .venv --no-deps --no-build-isolation --editable .
	touch $@

demo: $(READY)
	$(BIN)/sojourn demo

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m "not slow"

test-all: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m benchmarks

bench-full: $(READY)
	$(BIN)/uv pip install --quiet --python .venv --requirements benchmarks/requirements.txt
	$(BIN)/python -m benchmarks --full

# Pin again after a change to the dependencies in pyproject.toml.
lock:
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--all-extras --group dev pyproject.toml --output-file requirements.txt
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--group peers --constraints requirements.txt --output-file benchmarks/requirements.txt
