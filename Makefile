BIN := .venv/bin

.PHONY: setup test-setup check test fuzz test-kernel demo root
.NOTPARALLEL:

setup:
	@sh scripts/setup.sh

test-setup: root
	@sh scripts/setup.sh tests

# Lint, types and the tests that need no root.
check:
	@sh scripts/setup.sh python
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	PYTHONHASHSEED=0 $(BIN)/python -m pytest -q -n auto --dist worksteal -m "not mininet"

test: test-setup
	@sh scripts/test.sh

# Fresh seeds of the fault test for MINUTES, or COUNT of them. FIRST chooses where they begin.
fuzz: setup
	PYTHONHASHSEED=0 $(BIN)/python -m tests.controller.fuzz $(if $(MINUTES),--minutes $(MINUTES)) \
		$(if $(COUNT),--count $(COUNT)) $(if $(FIRST),--first $(FIRST))

# TESTS holds pytest's arguments. docs/developers/testing.md explains GUEST, SHARD and SLOWDOWN.
test-kernel: test-setup
	$(BIN)/python scripts/kernel_tests.py $(if $(GUEST),--guest $(GUEST)) \
		$(if $(SHARD),--shard $(SHARD)) $(if $(SLOWDOWN),--slowdown $(SLOWDOWN)) -- $(TESTS)

demo: root setup
	@$(BIN)/vnfctl demo

root:
	@test "$$(id -u)" = 0 || { echo "Emulating a network needs root. Run: sudo make $(MAKECMDGOALS)" >&2; exit 1; }
