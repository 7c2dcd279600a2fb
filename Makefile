PYTHON ?= python3
# An environment that exists already keeps its PyTorch.
VENV ?= .venv
# TORCH=cpu takes PyTorch's build without NVIDIA's libraries. cu128, rocm7.0 and auto work too.
TORCH ?=

BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python \
	$(if $(TORCH),--torch-backend $(TORCH))

.PHONY: run test test-gpu lint docs benchmark install

run: install
	$(BIN)/python train.py fit --config configs/impression/synthetic.yaml

test: install
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

test-gpu: install
	$(BIN)/python -m pytest -q -m gpu -rs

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

install: $(VENV)/installed

# uv installs PyTorch in under a minute, where pip takes ten.
# torchvision comes only together with PyTorch, since it would not load beside another build.
$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "error: impression needs Python 3.11 or later. Try: make PYTHON=python3.12"; exit 1; }
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	if $(BIN)/uv pip show --quiet --python $(BIN)/python torch; then extras=dev; else extras=dev,vision; fi; \
		$(INSTALL) --editable ".[$$extras]"
	touch $@
