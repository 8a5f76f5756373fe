#!/bin/sh
# Installs what it needs, then lints, checks types, builds the site and tests. Arguments, such as --quick, go to pytest.
set -eu
cd "$(dirname "$0")"
./bootstrap.sh test,docs

# gmsh and off-screen rendering load these system libraries.
libraries="libglu1-mesa libgl1 libegl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1"
if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null && ! dpkg -s $libraries >/dev/null 2>&1; then
    apt-get update -qq && apt-get install -qq -y --no-install-recommends $libraries
fi

PATH="$PWD/.venv/bin:$PATH"
ruff check .
ruff format --check .
mypy
sphinx-build --fail-on-warning --fresh-env --quiet -c docs . build/site
OMP_NUM_THREADS=1 exec pytest --numprocesses 2 --dist worksteal "$@"
