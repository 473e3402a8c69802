BIN := .venv/bin

.PHONY: setup test test-kernel demo root
.NOTPARALLEL:

setup:
	@sh scripts/setup.sh

test: root setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	PYTHONHASHSEED=0 $(BIN)/python -m pytest -n 2 --dist worksteal

# TESTS holds pytest's arguments. docs/lab.md explains GUEST, SHARD and SLOWDOWN.
test-kernel: root setup
	$(BIN)/python scripts/kernel_tests.py $(if $(GUEST),--guest $(GUEST)) \
		$(if $(SHARD),--shard $(SHARD)) $(if $(SLOWDOWN),--slowdown $(SLOWDOWN)) -- $(TESTS)

demo: root setup
	@$(BIN)/vnfctl demo

root:
	@test "$$(id -u)" = 0 || { echo "Emulating a network needs root. Run: sudo make $(MAKECMDGOALS)" >&2; exit 1; }
