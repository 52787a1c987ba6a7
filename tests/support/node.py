"""An in-process server for tests."""

import threading
from contextlib import closing, contextmanager

from mrsinode.inline.node import Node
from mrsinode.inline.site import NodeSettings
from mrsinode.options import SERVE


@contextmanager
def running_node(folder, **settings):
    """Gives the port on 127.0.0.1. On leaving, every session has ended. `settings` are those of `serve`."""
    options = {option.name: settings.pop(option.name, None) for option in SERVE}
    with closing(Node(NodeSettings(output=folder, port=0, options=options, **settings))) as node:
        server = node.listen()
        thread = threading.Thread(target=server.serve, args=(node.stopping,))
        thread.start()
        try:
            yield server.port
        finally:
            node.stopping.set()
            thread.join()


def inline_samples(folder, method):
    """The spectra that a node returns for the folder's scan.h5, flat and in our sense of frequency."""
    import ismrmrd
    import numpy as np

    import mrsinode

    with running_node(folder / "node") as port:
        mrsinode.replay(folder / "scan.h5", f"127.0.0.1:{port}", folder / "inline", method=method)
    with ismrmrd.Dataset(str(folder / "inline" / "images.h5"), mode="r") as saved:
        images = [saved.read_image("image_0", n).data for n in range(saved.number_of_images("image_0"))]
    return np.conj(images).ravel()
