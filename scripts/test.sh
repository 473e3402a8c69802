#!/bin/sh
# All checks. The tests with real switches mostly wait, so those that no clock can disturb fill their pauses.
set -eu
cd "$(dirname "$0")/.."
export PYTHONHASHSEED=0
export OPENBLAS_NUM_THREADS=1 # its idle threads spin at the start of each of the many processes
PATIENT="tests/steering tests/model tests/network tests/formats tests/controller tests/replay tests/cli/test_replay.py"
PATIENT="$PATIENT tests/cluster/test_losses.py"
for name in adaptation cohen fitting rebasing sang tomassilli; do PATIENT="$PATIENT tests/placement/test_$name.py"; done

.venv/bin/ruff check
.venv/bin/ruff format --check

log=$(mktemp)
trap 'rm -f "$log"' EXIT
nice -n 10 sh -ec ".venv/bin/mypy; exec .venv/bin/python -m pytest -p no:cacheprovider $PATIENT" >"$log" 2>&1 &
patient=$!
trap 'kill $patient; exit 130' INT TERM

status=0
.venv/bin/python -m pytest -n 2 --dist worksteal $(printf ' --ignore %s' $PATIENT) || status=$?
wait $patient || status=$?
cat "$log"
exit $status
