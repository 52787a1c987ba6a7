"""An in-process server for tests."""

import threading
from contextlib import closing, contextmanager

from mrsinode.inline.node import Node, NodeSettings


@contextmanager
def running_node(folder, **settings):
    """Gives the port on 127.0.0.1. On leaving, every session has ended. `settings` are `NodeSettings`."""
    with closing(Node(NodeSettings(output=folder, port=0, **settings))) as node:
        server = node.listen()
        thread = threading.Thread(target=server.serve, args=(node.stopping,))
        thread.start()
        try:
            yield server.port
        finally:
            node.stopping.set()
            thread.join()
