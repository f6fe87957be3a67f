"""Listing a server's tags, for commissioning."""

import asyncio
from pathlib import Path

from .opcua_link import visit
from .opcua_session import Credentials
from .opcua_settings import OpcUaSettings


def browse(settings: OpcUaSettings, folder: Path = Path(), limit: int = 5000) -> list[dict[str, object]]:
    """A server's variables, with ids by namespace URI, which survive a reordering."""

    async def listed() -> list[dict[str, object]]:
        async with visit(Credentials(settings, folder)) as directory:
            return [
                {
                    "path": path,
                    "id": node.id.to_string(),
                    "stable_id": f"nsu={directory.namespaces[node.id.NamespaceIndex]};{node.id.to_string().partition(';')[2]}",
                    "type": node.type_name,
                    "access": "r" * node.readable + "w" * node.writable,
                    "value": str(node.value)[:60] if node.quality.good else node.quality.name,
                    "quality": str(node.quality),
                }
                for path, node in await directory.variables(limit)
            ]

    return asyncio.run(listed())
