# Each target builds the virtual environment first if need be. PYTHON names its interpreter.
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

# A sourced ROS 2 does not know of the message libraries that were built into the environment.
export LD_LIBRARY_PATH := $(abspath $(VENV))/lib$(if $(LD_LIBRARY_PATH),:$(LD_LIBRARY_PATH))

.PHONY: demo test lint venv

demo: $(READY)
	scripts/isolated.sh $(BIN)/opcm demo

test: $(READY)
	scripts/isolated.sh $(BIN)/python -m pytest $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

venv: $(READY)

$(READY): setup.py scripts/ros-wheels.txt $(wildcard scripts/messages/*/msg/*.msg)
	scripts/make_venv.sh $(VENV)
	touch $@
