"""All that touches acados. The rest of the controller describes a `Problem` and fills a `Solver`'s arrays."""

from .build import Problem
from .solver import Solver

__all__ = ["Problem", "Solver"]
