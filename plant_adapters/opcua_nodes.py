"""What a server says about its nodes: ids, types, access and limits."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from asyncua import Client, ua

from .opcua_quality import Quality
from .opcua_settings import NODE_ID
from .tags import Encoding, LinkError, Tag

DTYPES = {
    "Boolean": "bool", "SByte": "int8", "Byte": "uint8", "Int16": "int16", "UInt16": "uint16", "Int32": "int32",
    "UInt32": "uint32", "Int64": "int64", "UInt64": "uint64", "Float": "float32", "Double": "float64",
}  # fmt: skip
_DESCRIBED = (
    ua.AttributeIds.DataType,
    ua.AttributeIds.UserAccessLevel,
    ua.AttributeIds.AccessLevel,
    ua.AttributeIds.Value,
)
_FACTS = (
    ua.ObjectIds.Server_ServerStatus_State,
    ua.ObjectIds.Server_NamespaceArray,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
)


@dataclass(frozen=True)
class Node:
    id: ua.NodeId
    type_name: str = ""
    readable: bool = False
    writable: bool = False
    value: object = None
    quality: Quality = Quality()

    def problem_for(self, tag: Tag) -> str | None:
        if not self.type_name:
            return f"the server has no such variable ({self.quality}). `hybridloop browse` lists its ids"
        # A vendor's type shows only in a value, and a sensor that is Bad has none.
        undecided = self.value is None and not self.quality.good and not tag.written
        if (
            self.type_name not in DTYPES
            and not undecided
            and not (tag.role == "moment" and self.type_name == "DateTime")
        ):
            return f"its type is {self.type_name}, and a single number is needed"
        if self.type_name == "Boolean" and tag.role in ("number", "code", "moment"):
            return "its type is Boolean, and a number is needed"
        if not (self.writable if tag.written else self.readable):
            return f"it is not {'writable' if tag.written else 'readable'} for this user. Grant that on the server"
        return None

    def encoding_for(self, tag: Tag) -> Encoding:
        return Encoding(DTYPES.get(self.type_name, "float64"), tag.scale, tag.offset)


class Directory:
    """One session's view of the server. Calls are split to respect the server's limits."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.namespaces: list[str] = []
        self._per_read = self._per_write = 1

    async def learn(self) -> None:
        facts = await self.read([(ua.NodeId(number), ua.AttributeIds.Value) for number in _FACTS])
        state, namespaces, per_read, per_write = (fact.Value.Value if fact.Value else None for fact in facts)
        if state not in (None, ua.ServerState.Running):
            raise LinkError(f"the server is not running yet (its state is {ua.ServerState(state).name}).")
        self.namespaces, self._per_read, self._per_write = (
            list(namespaces or []),
            per_read or 10_000,
            per_write or 10_000,
        )

    async def clock(self) -> datetime:
        (answer,) = await self.read([(ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime), ua.AttributeIds.Value)])
        known = is_good(answer) and isinstance(answer.Value.Value, datetime)
        return answer.Value.Value.replace(tzinfo=UTC) if known else datetime.now(UTC)

    async def read(self, wanted: Sequence[tuple[ua.NodeId, ua.AttributeIds]]) -> list[ua.DataValue]:
        values: list[ua.DataValue] = []
        while len(values) < len(wanted):
            batch = [ua.ReadValueId(*pair) for pair in wanted[len(values) : len(values) + self._per_read]]
            try:
                answers = await self.client.uaclient.read(ua.ReadParameters(NodesToRead=batch))
            except ua.uaerrors.BadTooManyOperations:
                self._per_read = _halved(len(batch))
                continue
            values += _one_each(answers, batch)
        return values

    async def write(self, values: Sequence[ua.WriteValue], until: float) -> list[ua.StatusCode]:
        """No batch is sent after `until`, on the event loop's clock."""
        results: list[ua.StatusCode] = []
        while len(results) < len(values):
            if asyncio.get_running_loop().time() > until:
                return results + [ua.StatusCode(ua.StatusCodes.BadTimeout)] * (len(values) - len(results))
            batch = list(values[len(results) : len(results) + self._per_write])
            try:
                answers = await self.client.uaclient.write(ua.WriteParameters(NodesToWrite=batch))
            except ua.uaerrors.BadTooManyOperations:
                self._per_write = _halved(len(batch))
                continue
            results += _one_each(answers, batch)
        return results

    def resolve(self, text: str) -> ua.NodeId:
        """Raises ValueError for a namespace that the server lacks."""
        match = NODE_ID.fullmatch(text)
        assert match
        if match["uri"] and match["uri"] not in self.namespaces:
            raise ValueError(f"the server has no namespace {match['uri']!r}. It has: {', '.join(self.namespaces)}")
        index = self.namespaces.index(match["uri"]) if match["uri"] else int(match["index"] or 0)
        if index > 65535:
            raise ValueError(f"the server has no namespace {index}")
        if match["local"].startswith("s="):  # The library would split a name at its semicolons.
            return ua.NodeId(match["local"][2:], index, ua.NodeIdType.String)
        try:
            return ua.NodeId.from_string(f"ns={index};{match['local']}")
        except ua.UaError:
            raise ValueError("it is not a valid node id") from None

    async def describe(self, ids: Sequence[ua.NodeId]) -> list[Node]:
        answers = await self.read([(node, attribute) for node in ids for attribute in _DESCRIBED])
        return [_node(node, *answers[4 * index : 4 * index + 4]) for index, node in enumerate(ids)]

    async def variables(self, limit: int) -> list[tuple[str, Node]]:
        """Browse path and description of the variables under Objects, the server's own left out."""
        found: list[tuple[str, ua.NodeId]] = []
        queue, seen = [("", self.client.nodes.objects)], set()
        while queue and len(found) < limit:
            path, parent = queue.pop(0)
            for child in await parent.get_children_descriptions():
                node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
                if node.NamespaceIndex and node not in seen:
                    seen.add(node)
                    queue.append((f"{path}/{child.BrowseName.Name}", self.client.get_node(node)))
                    if child.NodeClass == ua.NodeClass.Variable:
                        found.append((queue[-1][0], node))
        return list(zip([path for path, _ in found], await self.describe([node for _, node in found[:limit]])))


def _halved(count: int) -> int:
    if count == 1:
        raise LinkError("the server refuses even one node a call (BadTooManyOperations).")
    return count // 2


def _one_each(answers: list, asked: list) -> list:
    if len(answers or ()) != len(asked):
        raise LinkError(f"the server gave {len(answers or ())} answers for {len(asked)} nodes.")
    return answers


def is_good(value: ua.DataValue) -> bool:
    return value.StatusCode is None or value.StatusCode.is_good()


def _node(
    node: ua.NodeId, data_type: ua.DataValue, mine: ua.DataValue, anyone: ua.DataValue, value: ua.DataValue
) -> Node:
    if not is_good(data_type):
        return Node(node, quality=Quality.of(data_type))
    declared, content = data_type.Value.Value, value.Value.Value if value.Value else None
    name = ua.ObjectIdNames.get(declared.Identifier, "") if declared and declared.NamespaceIndex == 0 else ""
    if name not in DTYPES and content is not None:  # A vendor's subtype, such as an S7's INT, shows in the value.
        name = value.Value.VariantType.name
    if isinstance(content, list):
        name = f"an array of {name}"
    access = math.prod(level.Value.Value & 1 for level in (mine, anyone) if is_good(level))
    writable = math.prod(level.Value.Value & 2 for level in (mine, anyone) if is_good(level))
    return Node(node, name or "unknown", bool(access), bool(writable), content, Quality.of(value))
