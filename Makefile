PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OFDMSIM := $(BIN)/ofdmsim
JOBS_FLAG := $(if $(JOBS),--jobs $(JOBS))
RUN_FLAGS := $(JOBS_FLAG) $(if $(filter 1,$(FORCE)),--force)
STUDIES := $(patsubst tests/verify/test_%.py,%,$(sort $(wildcard tests/verify/test_*.py)))

.DEFAULT_GOAL := help
.DELETE_ON_ERROR:
.PHONY: help run test test-lowest test-newest lint docs verify verify-slurm conformance measurements bench figures waveforms gallery always

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "  make %-12s %s\n", $$1, $$2}'
	@echo "  make fig-NAME     One figure, of:"
	@echo $(FIGURES) | fold -s -w 76 | sed 's/^/                    /'
	@echo "  QUICK=1 uses few trials, JOBS=N sets the processes, FORCE=1 discards stored results."
	@echo "  make verify takes SEED=N for other draws, and ONLY=STUDY for one of:"
	@echo $(STUDIES) | fold -s -w 76 | sed 's/^/                    /'

run: $(VENV)/.installed ## Simulate configs/ekf_mimo.yaml into results/
	$(OFDMSIM) run configs/ekf_mimo.yaml $(RUN_FLAGS)

test: $(VENV)/.dev ## Run the tests
	@$(BIN)/python -m compileall -q ofdmsim # the tests start hundreds of interpreters
	$(BIN)/pytest -q -n auto --dist worksteal

# Each of these two makes an environment of its own. TESTS=... gives pytest other arguments.
TESTS ?= -n auto
NEWEST ?= $(shell for n in $$(seq 30 -1 11); do python3.$$n -c '' 2>/dev/null && echo python3.$$n && break; done)
TEST_IN = NUMBA_CACHE_DIR=$(abspath $1)/numba $1/bin/pytest -q $(TESTS)

test-lowest: ## Run the tests on the lowest versions that pyproject.toml allows
	$(PYTHON) -m venv $(VENV)-lowest
	sed '/^requires/d' pyproject.toml | grep -oE '[a-z0-9-]+>=[0-9.]+' | sed 's/>=/==/' > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/python -m pip install --quiet --constraint $(VENV)-lowest/pins.txt --editable ".[dev]"
	$(call TEST_IN,$(VENV)-lowest)

test-newest: ## Run the tests on the newest Python here, or on NEWEST=python3.N
	$(NEWEST) -m venv $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[dev]"
	$(call TEST_IN,$(VENV)-newest)

lint: $(VENV)/.dev ## Check style, types and the import contract
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev ## Build the manual as a site, into build/site
	$(BIN)/mkdocs build

verify: $(VENV)/.dev ## Check the reference figures and the papers' claims (slow)
	$(if $(SEED),OFDMSIM_SEED=$(SEED) )$(if $(wildcard $(PEER_VENV)/.installed),SIONNA_PYTHON=$(PEER_VENV)/bin/python )\
	$(BIN)/pytest -q -n auto --dist loadfile -m verify -rP $(ONLY:%=tests/verify/test_%.py)

verify-slurm: $(VENV)/.dev ## Run the manual's Slurm examples on a one-node Slurm of its own (as root)
	$(BIN)/pytest -q -m slurm -rP tests/slurm

conformance: $(VENV)/.installed ## Run 3GPP's uplink receiver tests; ALL=1 runs every one
	$(OFDMSIM) conformance $(if $(filter 1,$(ALL)),--all) -o results/conformance

# Sionna is only a yardstick, so it gets an environment of its own. PEER=0 leaves it out.
PEER_VENV ?= .venv-sionna
TORCH ?= torch==2.13.0
WITH_PEER := $(if $(filter 0,$(PEER)),,$(if $(ONLY),$(filter sionna% coded,$(ONLY)),yes))

bench: $(VENV)/.dev $(if $(WITH_PEER),$(PEER_VENV)/.installed) ## Measure speed and memory; ONLY=name picks a group
	$(if $(WITH_PEER),SIONNA_PYTHON=$(PEER_VENV)/bin/python) $(BIN)/python -m benchmarks $(ONLY)

measurements: $(VENV)/.installed $(if $(WITH_PEER),$(PEER_VENV)/.installed) ## Write the tables of docs/measurements.md; ONLY=name picks one
	$(if $(WITH_PEER),SIONNA_PYTHON=$(PEER_VENV)/bin/python) $(BIN)/python -m benchmarks.page $(JOBS_FLAG) $(ONLY)

$(PEER_VENV)/.installed:
	$(PYTHON) -m venv $(PEER_VENV)
	$(PEER_VENV)/bin/python -m pip install --quiet $(TORCH)
	$(PEER_VENV)/bin/python -m pip install --quiet "sionna-no-rt>=2,<3"
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $(VENV)/.installed $@

# A figure is a scenario file. One that `extends` another only redraws that one's results.
# After a change to the package a run resumes, and computes again what a new revision made stale.
SOURCES := $(shell find ofdmsim -name '*.py' -o -name '*.csv' -o -name '*.yaml')
FIGURE_FILES := $(sort $(wildcard configs/figures/*/*.yaml))
FIGURES := $(basename $(notdir $(FIGURE_FILES)))
SUFFIX := $(if $(filter 1,$(QUICK)),-quick)
TRIALS := $(if $(SUFFIX),--set trials=2)

define figure_rules # 1: the figure, 2: its file, 3: the figure that it extends, if any
.PHONY: fig-$1
fig-$1: results/$1$(SUFFIX).png
ifeq ($3,)
results/$1$(SUFFIX).png: $2 $(SOURCES) $(if $(or $(FORCE),$(if $(wildcard results/$1$(SUFFIX).h5),,missing)),always) | $(VENV)/.installed
	$(OFDMSIM) run $2 -o results/$1$(SUFFIX).h5 $(TRIALS) $(RUN_FLAGS)
else
results/$1$(SUFFIX).png: $2 results/$3$(SUFFIX).png
	$(OFDMSIM) plot results/$3$(SUFFIX).h5 --plots $2 -o results/$1$(SUFFIX).pdf -o $$@
endif
endef
$(foreach file,$(FIGURE_FILES),$(eval $(call figure_rules,$(basename $(notdir $(file))),$(file),$(basename $(shell sed -n 's/^extends: *//p' $(file))))))

figures: $(addprefix fig-,$(FIGURES)) ## Build every figure into results/

waveforms: $(VENV)/.installed ## Compare OFDM with DFT-s-OFDM, OTFS and AFDM (docs/waveforms.md)
	for file in configs/waveforms_*.yaml; do \
		$(OFDMSIM) run $$file -o results/$$(basename $$file .yaml)$(SUFFIX).h5 $(TRIALS) $(RUN_FLAGS) || exit; done

gallery: figures measurements ## Refresh the pictures in docs/ from results/
	$(OFDMSIM) run configs/nr_reliability.yaml $(RUN_FLAGS)
	$(OFDMSIM) generate configs/wifi_highway.yaml --set channel.speed_kmh=300 --set wifi.bytes=1500 \
		--set trials=6 -o results/highway.sigmf-meta --force
	$(OFDMSIM) decode configs/wifi_highway.yaml results/highway.sigmf-meta --plot results/decode.png --force
	$(BIN)/python docs/copy_pictures.py
