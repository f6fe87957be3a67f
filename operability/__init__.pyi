from .flexibility_index import Flexibility, flexibility
from .optimum import Optimum, optimize
from .study_file import Study

__all__ = ["Flexibility", "Optimum", "Study", "flexibility", "optimize"]
