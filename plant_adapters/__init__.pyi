from .experiments import read_experiments
from .logs.options import LogOptions
from .logs.reader import read_log

__all__ = ["LogOptions", "read_experiments", "read_log"]
