"""The link to a PLC over OPC UA: batched calls with deadlines, and reconnection in the background."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Coroutine, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, TypeVar

from asyncua import ua

from .opcua_nodes import Directory, Node, is_good
from .opcua_quality import Quality, status_name
from .opcua_session import Credentials, close_session, explain, open_session
from .tags import Encoding, LinkError, Readings, Tag

T = TypeVar("T")
_MISSED_DEADLINES = 3


@contextlib.asynccontextmanager
async def visit(credentials: Credentials) -> AsyncIterator[Directory]:
    """A short session, for looking."""
    client = await open_session(credentials)
    try:
        directory = Directory(client)
        await directory.learn()
        yield directory
    except (OSError, ua.UaError) as error:
        raise LinkError(f"{credentials.settings.url}: {explain(error)}.") from None
    finally:
        await close_session(client, 2)


async def inspect_tags(directory: Directory, tags: Sequence[Tag]) -> tuple[dict[str, Node], dict[str, str]]:
    """The node behind each tag, and what is wrong with every tag that cannot be used."""
    ids, problems = {}, {}
    for tag in tags:
        try:
            ids[tag.key] = directory.resolve(tag.node)
        except ValueError as error:
            problems[tag.key] = str(error)
    nodes = dict(zip(ids, await directory.describe(list(ids.values()))))
    problems |= {tag.key: problem for tag in tags if tag.key in nodes and (problem := nodes[tag.key].problem_for(tag))}
    return nodes, {tag.key: f"{tag.key} = {tag.node!r}: {problems[tag.key]}." for tag in tags if tag.key in problems}


class OpcUaLink:
    def __init__(self, credentials: Credentials, tags: Sequence[Tag], longest_wait: float) -> None:
        self._credentials, self._tags, self._longest_wait = credentials, tags, longest_wait
        self._directory: Directory | None = None
        self._nodes: dict[str, Node] = {}
        self._lost, self._tried = asyncio.Event(), asyncio.Event()
        self._keeper: asyncio.Task | None = None
        self._missed = 0
        self._problem = "not connected yet."
        self.encodings: dict[str, Encoding] = {}
        self.session = 0

    async def open(self) -> None:
        """Returns after the first attempt, whatever its outcome; attempts go on until `close`."""
        self._keeper = asyncio.create_task(self._stay_connected())
        await self._tried.wait()

    async def close(self) -> None:
        # The library can swallow a cancellation that meets a dying connection, so one is not enough.
        while self._keeper and not self._keeper.done():
            self._keeper.cancel()
            await asyncio.wait([self._keeper], timeout=1)

    async def _stay_connected(self) -> None:
        wait = 0.0
        while True:
            client = None
            try:
                # A new client each time: an old one stays stuck after the server's certificate has changed.
                client = await open_session(self._credentials)
                await self._adopt(Directory(client))
                wait = 0.0
                await self._lost.wait()
            except Exception as error:
                self._problem = str(error) if isinstance(error, LinkError) else f"{explain(error)}."
            finally:
                self._directory = None
                self._tried.set()
                if client:
                    await close_session(client, 0.5)
            wait = min(max(2 * wait, 0.05), self._longest_wait)
            await asyncio.sleep(wait)

    async def _adopt(self, directory: Directory) -> None:
        async with asyncio.timeout(self._credentials.settings.connect_timeout):
            await directory.learn()
            self._nodes, problems = await inspect_tags(directory, self._tags)
        if problems:
            raise LinkError(" ".join(problems.values()))
        self.encodings = {tag.key: self._nodes[tag.key].encoding_for(tag) for tag in self._tags}
        self._directory, self._missed, self.session = directory, 0, self.session + 1
        self._lost.clear()
        self._tried.set()

    def _connected(self) -> Directory:
        if self._directory is None:
            raise LinkError(self._problem)
        return self._directory

    def _drop(self, problem: str) -> LinkError:
        self._directory, self._problem = None, f"{self._credentials.settings.url}: {problem}"
        self._lost.set()
        return LinkError(self._problem)

    async def _call(self, call: Coroutine[Any, Any, T], deadline: float) -> T:
        task = asyncio.ensure_future(call)
        # The call outlives its deadline, since the library drops the connection on an answer that nobody awaits.
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.wait([task], timeout=deadline)
        if not task.done():
            self._missed += 1
            problem = f"no answer within {deadline:.3g} s."
            raise self._drop(problem) if self._missed >= _MISSED_DEADLINES else LinkError(problem)
        if task.cancelled() or task.exception():
            error = ConnectionError("the connection was closed") if task.cancelled() else task.exception()
            assert isinstance(error, Exception)
            raise self._drop(f"{explain(error)}.")
        self._missed = 0
        return task.result()

    async def read(self, deadline: float) -> Readings:
        """Every tag by key, within `deadline` seconds; NaN where its quality is not Good, or a measurement is forced."""
        directory, tags = self._connected(), [tag for tag in self._tags if self._nodes[tag.key].readable]
        wanted = [(self._nodes[tag.key].id, ua.AttributeIds.Value) for tag in tags]
        *answers, namespaces = await self._call(
            directory.read([*wanted, (ua.NodeId(ua.ObjectIds.Server_NamespaceArray), ua.AttributeIds.Value)]), deadline
        )
        # A download can renumber namespaces under a live session, and our ids would then name other tags.
        if is_good(namespaces) and namespaces.Value.Value[: len(directory.namespaces)] != directory.namespaces:
            raise self._drop("its namespaces changed.")
        readings = Readings((tag.key, math.nan) for tag in self._tags)
        for tag, answer in zip(tags, answers):
            quality, raw = Quality.of(answer), _number(answer.Value.Value if answer.Value else None)
            if quality.usable_for(tag) and not math.isnan(raw):
                readings[tag.key] = self.encodings[tag.key].decode(raw)
                if quality.saturated:
                    readings.saturated |= {tag.key}
        return readings

    async def write(self, values: Mapping[str, float], deadline: float) -> dict[str, str]:
        """Returns the reason for each key that was refused."""
        directory, writes = self._connected(), []
        for key, value in values.items():
            node, raw = self._nodes[key], self.encodings[key].encode(value)
            variant = ua.Variant(bool(raw) if node.type_name == "Boolean" else raw, ua.VariantType[node.type_name])
            # Many PLCs refuse a write that carries a status or a timestamp.
            stamp = datetime.now(UTC) if self._credentials.settings.timestamps else None
            writes.append(ua.WriteValue(node.id, ua.AttributeIds.Value, None, ua.DataValue(variant, None, stamp)))
        results = await self._call(directory.write(writes, asyncio.get_running_loop().time() + deadline), deadline)
        return {key: status_name(result.value) for key, result in zip(values, results) if not result.is_good()}


def _number(value: object) -> float:
    if isinstance(value, datetime):
        return value.replace(tzinfo=value.tzinfo or UTC).timestamp()
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else math.nan
