"""The HTTP server alone, on made-up cycles."""

import asyncio
import contextlib
import json
import threading
from unittest.mock import AsyncMock, Mock

from hybridloop.controller import ServiceFile
from hybridloop.controller.monitoring import web
from hybridloop.controller.monitoring.api import BODIES

from .made_up import SERVICE, snapshot
from .served import fetch


@contextlib.asynccontextmanager
async def serving(commands=None, historian=None):
    server = web.WebServer(ServiceFile.parse(SERVICE), commands, Mock(age=0.0))
    async with server.serving("127.0.0.1:0", historian or Mock()), asyncio.timeout(60):
        server.observe(snapshot(0))
        yield server


def test_without_a_token_nothing_can_be_changed(monkeypatch):
    monkeypatch.delenv(web.TOKEN_VARIABLE, raising=False)
    commands = AsyncMock()

    async def play():
        async with serving(commands) as server:
            for action in BODIES:
                url = f"{server.url}/api/{action}"
                assert (await asyncio.to_thread(fetch, url, {"name": "TI", "value": 351}, " "))[0] == 403
            assert json.loads((await asyncio.to_thread(fetch, f"{server.url}/api/state"))[1])["writable"] is False

    asyncio.run(play())
    assert not commands.mock_calls


def test_a_client_that_has_left_loses_its_turn():
    historian = Mock(**{"read_totals.return_value": []})

    async def play():
        async with serving(historian=historian) as server:
            async with server._turn:
                for _ in range(5):
                    reader, writer = await asyncio.open_connection(*server.url.removeprefix("http://").split(":"))
                    writer.write(b"GET /api/shift HTTP/1.1\r\nHost: x\r\n\r\n")
                    writer.write_eof()
                    assert await reader.read() == b""  # The server has seen it leave.
                    writer.close()
            assert (await asyncio.to_thread(fetch, f"{server.url}/api/shift"))[0] == 200

    asyncio.run(play())
    assert historian.read_totals.call_count == 1


def test_no_queue_grows_behind_a_disk_that_hangs(monkeypatch):
    monkeypatch.setattr(web, "_DISK_SECONDS", 0.05)
    reading, back = threading.Event(), threading.Event()
    historian = Mock(**{"read_totals.side_effect": lambda *_: (reading.set(), back.wait(60), [])[-1]})

    async def play():
        async with serving(historian=historian) as server:
            first = asyncio.create_task(asyncio.to_thread(fetch, f"{server.url}/api/shift"))
            await asyncio.to_thread(reading.wait, 60)
            statuses = [(await asyncio.to_thread(fetch, f"{server.url}/api/{r}"))[0] for r in ("shift", "state")]
            back.set()
            assert [*statuses, (await first)[0]] == [503, 200, 200]

    asyncio.run(play())
    assert historian.read_totals.call_count == 1
