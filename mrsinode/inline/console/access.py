"""Who may use the console. It shows patients, so every request passes here first.

A page of another site, open in the operator's browser, can reach loopback. The Host check stops one whose
name has been pointed at this machine, and the Origin check one that sends its requests across.
"""

import hmac
import ipaddress
import re
import secrets
import socket
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import parse_qs

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from recon_core.errors import InputError

MIN_TOKEN = 16
MAX_FORM_BYTES = 16384
PAGE = Path(__file__).with_name("page")
PUBLIC = ("/page/style.css",)  # what the sign-in form needs
HOST = re.compile(r"(?:\[(?P<six>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::[0-9]{1,5})?")
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    return address.is_loopback if (address := _address(host)) else host.lower() == "localhost"


class Rules:
    """`host` is the address that the console listens on, and `allow` the node's `--allow`."""

    def __init__(self, host: str, token: str | None, allow: Sequence[str] = ()) -> None:
        self.host, self.token = host, token
        self.networks = [ipaddress.ip_network(entry.strip(), strict=False) for entry in allow]
        if not (token or is_loopback(host)):
            raise InputError(
                f"The console shows patients, so on {host or 'every address'} it needs a token. "
                "Give one with --console-token-file or MRSINODE_CONSOLE_TOKEN."
            )
        if token and len(token) < MIN_TOKEN:
            raise InputError(f"The console's token is too short. Give one of {MIN_TOKEN} characters or more.")

    def admits(self, client: str) -> bool:
        if not self.networks or is_loopback(client):
            return True
        return (address := _address(client)) is not None and any(address in own for own in self.networks)

    def answers_to(self, host_header: str) -> bool:
        """Any port will do, as a tunnel may change it."""
        if not (match := HOST.fullmatch(host_header.lower())):
            return False
        name = match["six"] or match["name"]
        if is_loopback(name) or is_loopback(self.host):
            return is_loopback(name)
        return bool(_address(name)) or name in (self.host.lower(), socket.gethostname().lower())

    def is_token(self, text: str) -> bool:
        return bool(self.token) and _same(text, self.token or "")


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode(errors="replace"))


def refusal(status: int, text: str) -> Response:
    return JSONResponse({"error": text.encode(errors="replace").decode()}, status)


async def body_of(request: Request, limit: int) -> bytes:
    """One that is too large is refused before it is read."""
    too_large = HTTPException(413, f"The request is past the limit of {limit} bytes.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                raise too_large
    except ClientDisconnect:
        raise HTTPException(400, "The request was cut off.") from None
    return bytes(body)


class Gate:
    """ASGI middleware. A browser signs in once, and then holds a key that lasts as long as this process."""

    def __init__(self, app: ASGIApp, rules: Rules, port: int) -> None:
        self.app, self.rules = app, rules
        self.cookie, self._key = f"mrsinode-{port}", secrets.token_urlsafe(32)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        request = Request(scope, receive)
        answer = self._misdirected(request) or await self._unknown(request)
        await (answer or self.app)(scope, receive, with_headers)

    def _misdirected(self, request: Request) -> Response | None:
        headers, client = request.headers, request.client.host if request.client else ""
        host = headers.get("host", "")
        if not self.rules.admits(client):
            return refusal(403, f"{client} is not an allowed client. Add it with --allow.")
        if not self.rules.answers_to(host):
            return refusal(403, "The console does not go by that name. Use the address that `serve` printed.")
        own = (f"{scheme}://{host.lower()}" for scheme in ("http", "https"))
        is_foreign = "origin" in headers and headers["origin"].lower() not in own
        is_link = request.method == "GET" and request.scope["path"] == "/"
        if is_foreign or (
            headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and not is_link
        ):
            return refusal(403, "The console answers only its own page.")
        return None

    async def _unknown(self, request: Request) -> Response | None:
        """The answer to somebody who has not signed in, or is just doing so."""
        path = request.scope["path"]
        if not self.rules.token or path in PUBLIC:
            return None
        if path == "/" and (request.method == "POST" or "token" in request.query_params):
            return await self._sign_in(request)
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        bearer = bearer.encode("latin-1").decode(errors="replace").strip()  # headers come as Latin-1
        if scheme.lower() == "bearer" and self.rules.is_token(bearer):
            return None
        if _same(request.cookies.get(self.cookie, ""), self._key):
            return None
        return _form() if path == "/" else refusal(401, "Sign in with the console's token.")

    async def _sign_in(self, request: Request) -> Response:
        try:
            form = parse_qs((await body_of(request, MAX_FORM_BYTES)).decode(errors="replace"))
        except HTTPException as error:
            return refusal(error.status_code, error.detail)
        if not self.rules.is_token(form.get("token", [request.query_params.get("token", "")])[0].strip()):
            return _form("That is not the token.")
        response = RedirectResponse("/", 303)
        response.set_cookie(self.cookie, self._key, httponly=True, samesite="strict")
        return response


def _form(message: str = "") -> Response:
    return HTMLResponse((PAGE / "sign-in.html").read_text("utf-8").replace("<!--message-->", message), 401)
