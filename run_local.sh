#!/usr/bin/env bash
# Runs ofcal from a checkout, setting up what it needs in .venv. See ./run_local.sh help.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

usage() {
    cat <<'TEXT'
./run_local.sh                 simulate a small detector, calibrate it and write the report
./run_local.sh test [ARGS]     run the tests; ARGS go to pytest
./run_local.sh servers [ARGS]  run the tests that start PostgreSQL, Kafka and XRootD
./run_local.sh lint            run ruff and pyright
./run_local.sh docs            build the manual as a site in build/site; fails on a broken link
./run_local.sh flink           run the job on a two-worker Flink cluster and compare with a local run
./run_local.sh spark           the same on Spark; both need Java 17 and Maven
./run_local.sh kafka           follow a topic on a real broker through kills, and compare with a batch run
./run_local.sh hosts [ARGS]    run jobs on Flink and Spark across test hosts that differ; needs root
./run_local.sh bench [ARGS]    measure speed and memory beside other tools

Set PYTHON to choose the interpreter, which must be 3.11 or later.
TEXT
}

find_python() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
        [ -z "${PYTHON:-}" ] || break
    done
    echo "ofcal needs Python 3.11 or later. Install it, or name it: PYTHON=/path/to/python $0" >&2
    return 2
}

# Installs ofcal with one of its extras, unless that was done here for this pyproject.toml.
set_up() {
    local stamp=".venv/installed-${1:-core}" state
    state="$PWD $(cksum < pyproject.toml)"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$state" ]; then
        if [ "$(cat .venv/home 2>/dev/null)" != "$PWD" ] || ! .venv/bin/python -c '' 2>/dev/null; then
            local python
            python=$(find_python)
            "$python" -m venv --clear .venv
            echo "$PWD" > .venv/home
        fi
        echo "Installing into .venv, which takes a minute or two..." >&2
        .venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".${1:+[$1]}"
        echo "$state" > "$stamp"
    fi
    PATH="$PWD/.venv/bin:$PATH"
}

word=${1:-demo}
[ $# -eq 0 ] || shift
case "$word" in
demo)
    set_up
    ofcal simulate -o demo/data --cells 400 --events 5000 --pileup 0.02 --overwrite
    echo "Calibrating. The first run also compiles the kernels."
    ofcal calibrate demo/data/events --conditions demo/data/conditions.parquet \
        -o demo/result --overwrite
    ofcal report demo/result --overwrite
    echo "Open $PWD/demo/result/report.html. To use ofcal yourself: source .venv/bin/activate"
    ;;
test)
    set_up test
    exec pytest --numprocesses auto --maxprocesses 4 "$@"
    ;;
servers)
    set_up test,postgresql,kafka,xrootd
    exec pytest -m server "$@"
    ;;
lint)
    set_up lint,postgresql,kafka,xrootd
    ruff check .
    ruff format --check .
    exec pyright
    ;;
docs)
    set_up docs
    python docs/tools/reference.py
    sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
    echo "Open $PWD/build/site/index.html"
    ;;
flink | spark)
    set_up
    exec python -P -m ofcal.pipeline.clusters.check "$word" "$@"
    ;;
kafka)
    set_up kafka
    exec python -P -m ofcal.pipeline.kafka.check "$@"
    ;;
hosts)
    set_up
    exec python -P -m ofcal.pipeline.clusters.hosts "$@"
    ;;
bench)
    set_up bench
    exec python benchmarks/bench.py "$@"
    ;;
help | -h | --help)
    usage
    ;;
*)
    usage >&2
    exit 2
    ;;
esac
