"""The errors under their public names: an export list can only name modules of its own package."""

from ..common.errors import HybridloopError, InputError

__all__ = ["HybridloopError", "InputError"]
