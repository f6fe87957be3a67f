"""The HTTP server. Requests take turns and answers are cached, so clients cannot crowd out a cycle."""

import asyncio
import contextlib
import hmac
import logging
import os
from collections.abc import AsyncIterator, Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from aiohttp import web
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import ValidationError

from ...common.settings import explain
from ...models import HybridloopError, InputError
from ..service_file import ServiceFile
from .api import BODIES, Commands, send
from .health import Health
from .metrics import Metrics
from .snapshot import Snapshot
from .trends import Trends

TOKEN_VARIABLE = "HYBRIDLOOP_TOKEN"
_MAX_BODY, _MAX_CONNECTIONS, _BODY_SECONDS, _TURN_SECONDS = 4096, 200, 5.0, 0.004
_PAGE = Path(__file__).parent / "page"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}

# A malformed request is the client's problem, and must not fill the log.
_QUIET = logging.getLogger("hybridloop-http")
_QUIET.disabled = True


class WebServer:
    def __init__(self, settings: ServiceFile, commands: Commands, health: Health) -> None:
        self._commands, self._health, self._token = commands, health, os.environ.get(TOKEN_VARIABLE, "")
        self._metrics, self._trends = Metrics(settings), Trends(settings)
        self._cached: dict[str, Any] = {}
        self._turn, self._started = asyncio.Lock(), False
        self.url = ""

    def observe(self, snapshot: Snapshot) -> None:
        self._metrics.observe(snapshot)
        self._trends.observe(snapshot)
        self._cached, self._started = {}, True

    @contextlib.asynccontextmanager
    async def serving(self, listen: str) -> AsyncIterator[None]:
        runner = web.AppRunner(
            self._application(), access_log=None, logger=_QUIET, shutdown_timeout=0.2, keepalive_timeout=30
        )
        await runner.setup()
        handlers, (host, _, port) = runner.server, listen.rpartition(":")
        assert handlers

        def accept() -> asyncio.Protocol:
            # Idle clients must not use up the descriptors that a reconnection to the PLC needs.
            for oldest in handlers.connections[:-_MAX_CONNECTIONS]:
                if oldest.transport:
                    oldest.transport.abort()
            return handlers()

        try:
            try:
                listener = await asyncio.get_running_loop().create_server(accept, host.strip("[]"), int(port))
            except OSError as error:
                raise HybridloopError(
                    f"http.listen: cannot listen on {listen} ({error.strerror}). Choose another port."
                ) from None
            self.url = f"http://{host}:{listener.sockets[0].getsockname()[1]}"
            with contextlib.closing(listener):
                yield
        finally:
            await runner.cleanup()

    def _application(self) -> web.Application:
        @web.middleware
        async def in_turn(request: web.Request, handler: Any) -> web.StreamResponse:
            if request.path not in ("/healthz", "/readyz"):
                async with self._turn:
                    await asyncio.sleep(_TURN_SECONDS)
            response = await handler(request)
            response.headers.update(_HEADERS)
            return response

        def file(path: Path) -> Any:
            async def serve(_: web.Request) -> web.StreamResponse:
                return web.FileResponse(path, headers={"Cache-Control": "no-cache"})

            return serve

        def probe(why_not: Callable[[], str]) -> Any:
            async def answer(_: web.Request) -> web.Response:
                return web.Response(text=f"{why_not() or 'ok'}\n", status=503 if why_not() else 200)

            return answer

        plotly = find_spec("plotly")
        assert plotly and plotly.origin
        files = {"/": _PAGE / "index.html", "/page.js": _PAGE / "page.js", "/page.css": _PAGE / "page.css"}
        files["/plotly.min.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
        application = web.Application(middlewares=[in_turn], client_max_size=_MAX_BODY)
        application.add_routes([web.get(route, file(path)) for route, path in files.items()])
        application.add_routes(
            [
                web.get("/healthz", probe(self._health.why_not_alive)),
                web.get("/readyz", probe(self._health.why_not_ready)),
            ]
        )
        application.add_routes([web.get("/metrics", self._send_metrics), web.get("/api/state", self._send_state)])
        application.add_routes(
            [web.route(method, "/api/{action:.*}", self._change) for method in ("POST", "PUT", "PATCH", "DELETE")]
        )
        return application

    def _once_a_cycle(self, key: str, render: Callable[[], Any]) -> Any:
        if key not in self._cached:
            self._cached[key] = render()
        return self._cached[key]

    async def _send_metrics(self, _: web.Request) -> web.Response:
        return web.Response(
            body=self._once_a_cycle("metrics", self._metrics.render), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        )

    async def _send_state(self, _: web.Request) -> web.Response:
        if not self._started:
            return _refusal(503, "The service is starting.")
        live = f'{{"age": {self._health.age:.3f}, "writable": {str(bool(self._token)).lower()}, '
        text = live + self._once_a_cycle("state", self._trends.render)[1:]
        return web.Response(text=text, content_type="application/json", headers={"Cache-Control": "no-store"})

    async def _change(self, request: web.Request) -> web.Response:
        if not self._token:
            return _refusal(403, f"The service is read-only: it was started without {TOKEN_VARIABLE}.")
        offered = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(offered, f"Bearer {self._token}".encode(errors="replace")):
            return _refusal(401, "The token is missing or wrong.", {"WWW-Authenticate": "Bearer"})
        if request.match_info["action"] not in BODIES or request.method != "POST":
            return _refusal(
                404, f"There is no such change. POST to one of: {', '.join(f'/api/{name}' for name in BODIES)}."
            )
        if not self._started:
            return _refusal(503, "The service is starting.")
        schema = BODIES[action := request.match_info["action"]]
        try:
            change = schema.model_validate_json(await asyncio.wait_for(request.read(), _BODY_SECONDS) or "{}")
            return web.json_response({"text": await send(self._commands, action, change, request.remote)})
        except TimeoutError:
            return _refusal(408, "The body did not arrive in time.")
        except ValidationError as error:
            return _refusal(
                400,
                " ".join(f"{'.'.join(map(str, e['loc'])) or 'body'}: {explain(schema, e)}" for e in error.errors()[:5]),
            )
        except HybridloopError as error:
            return _refusal(400 if isinstance(error, InputError) else 409, str(error))


def _refusal(status: int, text: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.json_response({"error": text}, status=status, headers=headers)
