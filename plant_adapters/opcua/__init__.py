"""The OPC UA client: sessions, nodes, and the link that the service reads and writes through."""
