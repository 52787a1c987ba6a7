"""`/metrics` for Prometheus and `/health`, over HTTP. Every label's values are fixed here."""

import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import TYPE_CHECKING, Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from mrsinode.inline.upkeep.status import Monitor
from protocols.server import Server
from recon_core import VERSION

if TYPE_CHECKING:
    from mrsinode.inline.node import Node

REQUEST_S = 5.0  # for the whole of a request to arrive
MAX_REQUESTS = 16
TEXT = "text/plain; version=0.0.4; charset=utf-8"
Answer = tuple[HTTPStatus, bytes]


def _gauge(name: str, text: str, value: float | None) -> GaugeMetricFamily:
    """Without a value it has no sample."""
    return GaugeMetricFamily(f"mrsinode_{name}", text, value=value)


def _gauges(name: str, text: str, label: str, values: Mapping[str, float | None]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"mrsinode_{name}", text, labels=[label])
    for key, value in values.items():
        if value is not None:
            family.add_metric([key], value)
    return family


class Figures(Collector):
    """All are gauges: they count what is on disk, which retention lessens."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor

    def collect(self) -> Iterator[GaugeMetricFamily]:
        status = self.monitor.status()
        sessions, latency, queue, disk = (status[key] for key in ("sessions", "latency", "queue", "disk"))
        failing, failure = {reason["check"] for reason in status["reasons"]}, status["last_failure"]
        checks = {check: check in failing for check in ("store", "send")}
        times = {key: latency[f"{key}_s"] for key in ("last", "median", "worst")}
        objects = {key: queue[key] for key in ("pending", "rejected")}
        results = {key: queue[key] for key in ("held", "owed")}
        yield _gauges("info", "The version.", "version", {VERSION: 1})
        yield _gauge("healthy", "1 if results can be stored and sent.", status["healthy"])
        yield _gauges("check_failing", "1 if that health check fails.", "check", checks)
        yield _gauge("sessions_running", "Scans being received or reconstructed.", sessions["running"])
        yield _gauges("sessions", "Other sessions in the journal.", "outcome", sessions["outcomes"])
        yield _gauges("latency_seconds", "From the last readout to the spectra, of late.", "statistic", times)
        yield _gauges("queue_objects", "DICOM objects in the outbox.", "state", objects)
        yield _gauge("queue_oldest_seconds", "The wait of the oldest pending object.", queue["oldest_s"] or 0)
        yield _gauge("queue_failing", "1 if the last C-STORE left objects waiting.", bool(queue["trouble"]))
        yield _gauges("results_unsent", "Results that are not in the outbox yet.", "state", results)
        received = status["received"]
        yield _gauge("received_series", "Series and masks kept as they came by C-STORE.", received["series"])
        yield _gauge(
            "received_waiting", "Series to assemble, and examinations to segment.", received["waiting"]
        )
        yield _gauge("received_refused", "DICOM objects and associations refused.", received["refused"])
        yield _gauge("disk_free_bytes", "Room on the output folder's disk.", disk["free_bytes"])
        yield _gauge("disk_size_bytes", "The size of that disk.", disk["total_bytes"])
        yield _gauge("disk_used_ratio", "The share of it that is used.", disk["used_share"])
        yield _gauge("disk_low", "1 while the node warns of the disk.", bool(disk["warning"]))
        yield _gauge(
            "last_failure_timestamp_seconds",
            "When a session last failed, or 0.",
            failure["time"] if failure else 0,
        )


class Exchange(BaseHTTPRequestHandler):
    """One request on a socket, served as it is constructed."""

    timeout, server_version, sys_version = REQUEST_S, "mrsinode", ""

    def __init__(self, sock: socket.socket, answer: Callable[[str], Answer]) -> None:
        self.answer = answer
        self.limit = threading.Timer(REQUEST_S, self._hang_up, [sock])  # a trickle would outlast `timeout`
        self.limit.start()
        try:
            with suppress(OSError):
                super().__init__(sock, ("", 0), None)  # type: ignore[arg-type]
        finally:
            self.limit.cancel()

    @staticmethod
    def _hang_up(sock: socket.socket) -> None:
        with suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)

    def do_GET(self) -> None:
        self.limit.cancel()
        status, body = self.answer(self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", TEXT)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *arguments: Any) -> None:
        """A request leaves no trace."""


@contextmanager
def serving_metrics(node: "Node", port: int) -> Iterator[int]:
    """Gives the port. Its threads are its own, so it answers however busy the sessions are."""
    settings, registry, stopping = node.settings, CollectorRegistry(), threading.Event()
    registry.register(Figures(Monitor(settings.output, node)))

    def answer(path: str) -> Answer:
        if path == "/metrics":
            return HTTPStatus.OK, generate_latest(registry)
        if path != "/health":
            return HTTPStatus.NOT_FOUND, b"Ask for /metrics or /health.\n"
        reasons = "".join(f"{reason.text}\n" for reason in node.health()).encode(errors="replace")
        return (HTTPStatus.SERVICE_UNAVAILABLE, reasons) if reasons else (HTTPStatus.OK, b"healthy\n")

    def handle(sock: socket.socket) -> None:
        Exchange(sock, answer)

    def refuse(sock: socket.socket, reason: str) -> None:
        with suppress(OSError):
            status = (
                HTTPStatus.TOO_MANY_REQUESTS if server.allows(sock.getpeername()[0]) else HTTPStatus.FORBIDDEN
            )
            Exchange(sock, lambda _: (status, f"{reason}\n".encode()))

    server = Server(
        settings.host, port, handle, refuse, settings.allow, MAX_REQUESTS, port_flag="--metrics-port"
    )
    thread = threading.Thread(target=server.serve, args=(stopping,), name="metrics", daemon=True)
    thread.start()
    try:
        yield server.port
    finally:
        stopping.set()
        thread.join()
