#!/bin/sh
# Usage: install.sh WHEEL FOLDER. Makes an environment in FOLDER that holds mrsinode and its start scripts.
set -eu
here=$(dirname "$0")
python3 -m venv "$2"
"$2/bin/python" -m pip install -q "$1"
install -m 755 "$here/start.sh" "$2/bin/mrsinode-start"
install -m 755 "$here/health.sh" "$2/bin/mrsinode-health"
