#!/bin/sh
# Succeeds if the server on this machine answers an MRD close with a close alone. Otherwise prints why not.
exec "$(dirname "$0")/python" -I - "${MRSINODE_PORT:-9002}" <<'PYTHON'
import socket
import sys

CLOSE, TEXT = b"\x04\x00", b"\x05\x00"
try:
    with socket.create_connection(("127.0.0.1", int(sys.argv[1])), timeout=4) as link:
        link.sendall(CLOSE)
        reply = link.makefile("rb")
        kind = reply.read(2)
        if kind == TEXT:
            text = reply.read(int.from_bytes(reply.read(4), "little")).decode(errors="replace")
            sys.exit(text.removeprefix("ERROR "))
except OSError as error:
    sys.exit(f"The server does not answer: {error}")
if kind != CLOSE:
    sys.exit("The server did not accept a session.")
PYTHON
