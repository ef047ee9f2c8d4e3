#!/usr/bin/env bash
# Build the wheel from the source distribution, and use it as a newcomer would: elsewhere, and with no extras.
# The argument is a folder that holds uv and python.
set -euo pipefail
bin=$(cd "$1" && pwd)
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT

rm -rf dist
"$bin/uv" build --quiet --python "$bin/python"
"$bin/uv" venv --quiet --python "$bin/python" "$work/env"
"$bin/uv" pip install --quiet --python "$work/env/bin/python" dist/*.whl
cd "$work"
DASSIM_CACHE="" env/bin/dassim demo -o demo
env/bin/python - <<'PYTHON'
import importlib.resources

import matplotlib.image
import xarray

assert importlib.resources.files("dassim_jax").joinpath("py.typed").is_file()
assert xarray.load_dataset("demo/analysis.nc")["temperature_increment"].std() > 1
assert matplotlib.image.imread("demo/analysis.png").std() > 0.05
PYTHON
