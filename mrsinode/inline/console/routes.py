"""What the page can ask of the node. These addresses serve the page alone, and may change with it."""

import json
import math
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import BaseModel, Field, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import Route

from mrsinode.inline.console.access import PAGE, body_of, refusal
from mrsinode.inline.console.board import Drawing
from mrsinode.inline.console.desk import Desk, Opening, Question
from mrsinode.inline.console.files import RESULT_FILES, file_response, served_file
from mrsinode.inline.console.overview import Overview
from mrsinode.inline.console.plans import plan_file
from mrsinode.inline.console.sequences import Order, write_sequence
from mrsinode.inline.console.slabs import MISTAKES, Entered
from mrsinode.inline.console.traces import Point, saved_traces, traces
from mrsinode.inline.console.waits import Busy, Waits
from mrsinode.inline.console.workers import UnavailableError, Worker
from mrsinode.inline.examination.record import find
from recon_core.errors import InputError

if TYPE_CHECKING:
    from mrsinode.inline.node import Node

MAX_BODY_BYTES = 8 << 20  # a whole head's labels deflate to about 0.2 MB
TYPES = {".js": "text/javascript", ".css": "text/css"}  # Windows' own table may have them wrong
JOBS: dict[Any, str] = {  # as the page names them while they wait
    Desk.opened: "the image",
    Desk.forecast: "the forecast",
    Desk.approve: "the approval",
    Desk.plan: "the fSLAM search",
    write_sequence: "the sequence",
    saved_traces: "the spectra",
}
NO_ROOM = "Received images are waiting for room on the node's disk."
Model = TypeVar("Model", bound=BaseModel)
Handler = Callable[[Request], Awaitable[Response]]


class Again(BaseModel):
    method: str | None = Field(None, max_length=40)


class Console:
    """A search has a worker of its own, so that drawing goes on meanwhile."""

    def __init__(self, node: "Node") -> None:
        self.node, self.output, self.overview = node, node.settings.output, Overview(node)
        self.drawing, self.searching = Worker(), Worker()
        self.waits = Waits()

    def app(self) -> Starlette:
        examination, scan = "/api/examinations/{examination}", "/api/scans/{scan}"
        gets: dict[str, Handler] = {
            "/": self.page,
            "/page/{file}": self.page_file,
            "/api/state": self.state,
            f"{scan}/spectra": self.spectra,
            "/results/{scan}/{file}": self.result_file,
            "/plans/{examination}/{plan}/{file}": self.plan_file,
        }
        posts: dict[str, Handler] = {
            "/api/slab": self.slab,
            f"{examination}/board": self.board,
            f"{examination}/forecast": self.forecast,
            f"{examination}/approve": self.approve,
            f"{examination}/plan": self.plan,
            f"{examination}/plans/{{plan}}/sequence": self.sequence,
            f"{scan}/again": self.again,
            f"{scan}/send": self.send,
        }
        routes = [Route(path, handler) for path, handler in gets.items()]
        routes += [Route(path, handler, methods=["POST"]) for path, handler in posts.items()]
        app = Starlette(
            routes=routes, exception_handlers=dict.fromkeys((InputError, OSError, HTTPException), _refused)
        )
        app.router.redirect_slashes = False
        return app

    def close(self) -> None:
        self.drawing.close()
        self.searching.close()

    async def page(self, request: Request) -> Response:
        return FileResponse(PAGE / "index.html", media_type="text/html")

    async def page_file(self, request: Request) -> Response:
        for path in PAGE.iterdir():
            if path.name == request.path_params["file"] and path.suffix in TYPES:
                return FileResponse(path, media_type=TYPES[path.suffix])
        raise HTTPException(404)

    async def state(self, request: Request) -> Response:
        state = await run_in_threadpool(self.overview.state, request.query_params.get("examination", ""))
        return _json(state | {"waiting": self._waiting()})

    def _waiting(self) -> str:
        busy, dispatcher = self.drawing.busy(_words) + self.searching.busy(_words), self.node.dispatcher
        if in_hand := dispatcher.worker.in_hand:
            pid, proposes, since = in_hand
            busy.append(Busy(pid, ("the proposed mask" if proposes else "the received series",), since))
        return f"{self.waits.text(busy)} {NO_ROOM if dispatcher.waits_for_disk() else ''}".strip()

    async def spectra(self, request: Request) -> Response:
        name, at = request.path_params["scan"], _point(request.query_params.get("at"))
        if path := served_file(self.output, name, "spectra.nii", RESULT_FILES):
            return _json(await self.drawing.run(saved_traces, path, at))
        for scan in self.node.running():
            if scan.name == name and scan.spectra:
                return _json(await run_in_threadpool(traces, scan.spectra, at))
        raise HTTPException(404, "The scan has no spectra.")

    async def result_file(self, request: Request) -> Response:
        asked = request.path_params
        if not (path := served_file(self.output, asked["scan"], asked["file"], RESULT_FILES)):
            raise HTTPException(404, "There is no such result.")
        return file_response(path)

    async def plan_file(self, request: Request) -> Response:
        asked = request.path_params
        try:
            if examination := find(self.output, asked["examination"]):
                return file_response(plan_file(examination, asked["plan"], asked["file"]))
        except InputError:
            pass
        raise HTTPException(404, "There is no such plan.")

    async def slab(self, request: Request) -> Response:
        return _json((await _read(request, Entered)).slab().model_dump())

    async def board(self, request: Request) -> Response:
        content = await self.drawing.run(self._desk(request).opened, await _read(request, Opening))
        return Response(content, media_type="application/octet-stream", headers={"Content-Encoding": "gzip"})

    async def forecast(self, request: Request) -> Response:
        return _json(await self.drawing.run(self._desk(request).forecast, await _read(request, Question)))

    async def approve(self, request: Request) -> Response:
        return _json(await self.drawing.run(self._desk(request).approve, await _read(request, Drawing)))

    async def plan(self, request: Request) -> Response:
        return _json(await self.searching.run(self._desk(request).plan, await _read(request, Question)))

    async def sequence(self, request: Request) -> Response:
        table = self._desk(request).plan_table(request.path_params["plan"])
        order, site = await _read(request, Order), self.node.site
        return _json(
            await self.searching.run(write_sequence, table, order, site.settings.scanner, site.planned)
        )

    async def again(self, request: Request) -> Response:
        method = (await _read(request, Again)).method
        return _json({"scan": await run_in_threadpool(self.node.again, request.path_params["scan"], method)})

    async def send(self, request: Request) -> Response:
        await _read(request, Again)  # only so that it must be JSON
        return _json({"objects": await run_in_threadpool(self.node.send, request.path_params["scan"])})

    def _desk(self, request: Request) -> Desk:
        if not find(self.output, name := request.path_params["examination"]):
            raise HTTPException(404, "There is no such examination.")
        return Desk(self.output, name)


def _words(job: Callable[..., Any]) -> str:
    return JOBS.get(getattr(job, "__func__", job), "the console's work")


def _json(content: Any) -> Response:
    """In ASCII, which can carry a name with broken Unicode too."""
    return Response(json.dumps(content, separators=(",", ":")), media_type="application/json")


async def _read(request: Request, model: type[Model]) -> Model:
    """Only as JSON, which a form on another site cannot send."""
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise HTTPException(415, "The request must be JSON.")
    try:
        return model.model_validate_json(await body_of(request, MAX_BODY_BYTES))
    except ValidationError as error:
        first = error.errors()[0]
        field = next((part for part in reversed(first["loc"]) if isinstance(part, str)), "the request")
        raise InputError(MISTAKES.get(field, f"{first['msg']}: {field}.")) from None


def _point(text: str | None) -> Point | None:
    try:
        point = tuple(map(float, text.split(","))) if text else None
    except ValueError:
        point = ()
    if point is not None and not (len(point) == 3 and all(map(math.isfinite, point))):
        raise InputError("A point is three numbers, in millimetres.")
    return point


async def _refused(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return refusal(error.status_code, error.detail)
    if isinstance(error, OSError):
        return refusal(507, f"The node's disk failed ({error.strerror}). Make room, and try again.")
    return refusal(503 if isinstance(error, UnavailableError) else 400, str(error))
