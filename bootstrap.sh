#!/bin/sh
# Installs the package into .venv with DOLFINx and the extras given (default: test). Needs only python3 or uv.
set -eu
cd "$(dirname "$0")"

uv=uv
if ! uv --version >/dev/null 2>&1; then
    uv=.tools/bin/uv
    if [ ! -x $uv ]; then
        python3 -m pip install --quiet --target .tools uv 2>/dev/null ||
            { python3 -m venv .tools && .tools/bin/pip install --quiet uv; }
    fi
fi

if ! .venv/bin/python -c '' 2>/dev/null; then
    # uv fetches 3.12 if nothing here will do. Candidates are run, since a pyenv shim may exist and yet fail.
    python=3.12
    for candidate in ${PYTHON:-} python3.12 python3.13 python3.14 python3 \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[2-4]*/bin/python3; do
        if found=$("$candidate" -c 'import sys; assert sys.version_info >= (3, 12); print(sys.executable)' 2>/dev/null); then
            python=$found
            break
        fi
    done
    $uv venv --quiet --clear --python "$python" .venv
fi

install() {
    $uv pip install --quiet --compile-bytecode --python .venv/bin/python --constraints constraints.txt \
        --editable ".[wheel,$extras]" "$@"
}
extras=${1:-test}
install || install --system-certs  # behind a proxy, uv's own certificates are not enough
