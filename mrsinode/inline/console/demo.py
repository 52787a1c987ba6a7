"""`mrsinode demo --console`: a node, an archive and a simulated scanner, all on loopback."""

import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from time import monotonic, sleep

from pynetdicom import AE, AllStoragePresentationContexts, evt

from mrsinode.inline.examination.gallery import Gallery
from mrsinode.inline.examination.record import Examination
from mrsinode.inline.node import Node
from mrsinode.inline.site import NodeSettings
from mrsinode.options import SERVE
from mrsinode.replaying.examination import PlayedExamination

HOST = "127.0.0.1"
PROPOSAL_S = 900.0  # after which the scan goes ahead without a mask
TELL_S = 15.0  # after which the wait for it is explained


@contextmanager
def demo_node(output: Path, console_port: int) -> Iterator[tuple[Node, str]]:
    """Gives the node, which takes automatic masks, and its MRD address. Its archive is `pacs/`."""
    options = {option.name: None for option in SERVE} | {"mask": "auto"}
    with ExitStack() as stack:
        archive = stack.enter_context(_archive(output / "pacs"))
        settings = NodeSettings(
            output / "node", HOST, 0, options, dicom_to=archive, dicom_port=0, console_port=console_port
        )
        node = stack.enter_context(closing(Node(settings)))
        server = node.listen()
        thread = threading.Thread(target=server.serve, args=(node.stopping,), name="node")
        thread.start()
        stack.callback(thread.join)
        stack.callback(node.stopping.set)
        yield node, f"{HOST}:{server.port}"


def play(node: Node, address: str, scan_s: float, tell: Callable[[str], None]) -> None:
    tell("Simulating a head with a tumour in the left frontal lobe")
    played = PlayedExamination.synthetic()
    tell(f"Sending its T1 volume by C-STORE, as {len(played.images)} images")
    played.send_images(f"MRSINODE@{HOST}:{node.dicom_port}")
    tell("Sending a noise scan and a water scan")
    played.send_noise(address)
    played.send_water(address)
    gallery = Gallery(Examination(node.settings.output, played.scan.header.exam))
    if not _is_done_within(gallery, TELL_S):
        tell("Waiting for the proposed mask, which takes longer on a busy machine")
        _is_done_within(gallery, PROPOSAL_S)
    tell(f"Scanning for {scan_s:g} s")
    played.send_csi(address, duration_s=scan_s)


def _is_done_within(gallery: Gallery, wait_s: float) -> bool:
    """Not at the first proposal, which may be for a part of the series if the sender paused."""
    deadline = monotonic() + wait_s
    while gallery.is_at_work():
        if monotonic() > deadline:
            return False
        sleep(0.1)
    return True


@contextmanager
def _archive(folder: Path) -> Iterator[str]:
    def keep(event: evt.Event) -> int:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{uuid.uuid4().hex}.dcm").write_bytes(event.encoded_dataset())
        return 0

    entity = AE("PACS")
    entity.supported_contexts = AllStoragePresentationContexts
    server = entity.start_server((HOST, 0), block=False, evt_handlers=[(evt.EVT_C_STORE, keep)])
    assert server
    try:
        yield f"PACS@{HOST}:{server.server_address[1]}"
    finally:
        entity.shutdown()
