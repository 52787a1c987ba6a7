"""Takes a link away from the gadgetron package, once it has read the config and the header.

The package spins for ever after a disconnect, takes text for the end of the scan, and hides errors behind a
plain close. So the rest of the stream goes through our own framing.
"""

import socket
from typing import Any

from protocols.mrd.wire import Id, Message, decode_text


def take_over(connection: Any) -> tuple[socket.socket, tuple[Message, Message]]:
    """The bare socket of a `gadgetron.external.Connection`, and the messages already read from it."""
    link = connection.socket.socket
    connection.socket = (
        link  # its wrapper would write a second close on leaving, and raise if we have hung up
    )
    raw = connection.raw_bytes
    return link, (
        Message(Id.CONFIG_TEXT, decode_text(bytes(raw.config))),
        Message(Id.HEADER, decode_text(bytes(raw.header))),
    )
