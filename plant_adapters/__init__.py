"""The plant's data in and out: OPC UA, log files and the historian."""

from .experiments import read_experiments

__all__ = ["read_experiments"]
