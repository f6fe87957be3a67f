from .example_files import example_names, write_example
from .rig import Rig
from .scenario import Scenario
from .server import PlcServer

__all__ = ["PlcServer", "Rig", "Scenario", "example_names", "write_example"]
