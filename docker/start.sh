#!/bin/sh
# Starts the server of the environment that holds this script. Arguments go to "mrsinode serve".
set -eu
exec "$(dirname "$0")/mrsinode" serve -o "${MRSINODE_OUTPUT:-/data}" \
  --host "${MRSINODE_HOST:-127.0.0.1}" --port "${MRSINODE_PORT:-9002}" "$@"
