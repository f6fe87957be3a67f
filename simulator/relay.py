"""A TCP relay in front of a server, to cut or stall its connections."""

import asyncio
import contextlib

from ..models import HybridloopError


class Relay:
    """While frozen it holds all bytes back and delivers them afterwards, as a stalled server does."""

    def __init__(self, target_port: int) -> None:
        self._target_port, self._down = target_port, False
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._connections: set[asyncio.Task] = set()
        self.port = 0

    async def start(self, host: str = "127.0.0.1", port: int = 0) -> None:
        try:
            self._listener = await asyncio.start_server(self._serve, host, port)
        except (OSError, OverflowError) as error:
            raise HybridloopError(f"Cannot listen on {host}:{port} ({error}). Choose another port.") from None
        self.port = self._listener.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        self._listener.close()
        self.set_down(True)
        await asyncio.gather(*self._connections, return_exceptions=True)

    def set_down(self, down: bool) -> None:
        self._down = down
        for connection in self._connections if down else ():
            connection.cancel()

    def set_frozen(self, frozen: bool) -> None:
        (self._flowing.clear if frozen else self._flowing.set)()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()
        assert task
        self._connections.add(task)
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            if not self._down:
                server_reader, server_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
                with contextlib.closing(server_writer):
                    await asyncio.gather(self._pump(reader, server_writer), self._pump(server_reader, writer))
        self._connections.discard(task)

    async def _pump(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(2**16):
                await self._flowing.wait()
                writer.write(data)
                await writer.drain()
