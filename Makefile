PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
NATIVE := $(wildcard native/*.cpp native/*.hpp)

.PHONY: demo docs test test-long lint sanitize

demo: .venv/installed
	$(BIN)/torch-enkbf demo

# The manual as a site with search, in site/. A broken link is an error.
docs: .venv/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . site
	cp site/README.html site/index.html

test: .venv/installed
	$(BIN)/pytest -q -n 2 -m "not long"

test-long: .venv/installed
	$(BIN)/pytest -q -n 2 -m long

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# Needs g++. It replaces the core in .venv, so the next target builds the usual one again.
sanitize: .venv/installed
	rm .venv/installed
	$(INSTALL) --no-deps --editable . --config-settings cmake.define.ENKBF_SANITIZE=ON
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
		$(BIN)/pytest -q -n 2 --capture=sys tests/native tests/contract \
		tests/torch_enkbf/methods/auto/test_native_ladder.py tests/streams/synthetic/test_contract.py

.venv/installed: pyproject.toml constraints.txt $(NATIVE) native/CMakeLists.txt native/build_backend.py
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[dev]'
	touch $@
