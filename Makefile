PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

.PHONY: run test lint docs benchmark install

run: install
	$(BIN)/python train.py fit --config configs/impression/synthetic.yaml

test: install
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(INSTALL) --editable '.[docs]'
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --quiet

benchmark: install
	$(INSTALL) --editable '.[benchmark]'
	@# Brian 2.9, the last for Python 3.11, does not import under our NumPy.
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv/brian
	$(BIN)/uv pip install --quiet --python .venv/brian/bin/python 'brian2>=2.9' 'numpy<2.3'
	$(BIN)/python -m benchmarks

install: .venv/installed

# uv installs PyTorch in under a minute, where pip takes ten.
.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' || \
		{ echo "error: impression needs Python 3.11 to 3.13. Try: make PYTHON=python3.12"; exit 1; }
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(INSTALL) --editable '.[dev]'
	touch $@
