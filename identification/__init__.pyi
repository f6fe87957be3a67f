from .diagnosis.ranking import Diagnosis, diagnose
from .importing import import_closure
from .pipeline import Identification, Options, identify
from .profiles import Profiles, estimate_profiles
from .selection import select_inputs
from .training import train_closures
from .tuning import tune_closures

__all__ = [
    "Diagnosis",
    "Identification",
    "Options",
    "Profiles",
    "diagnose",
    "estimate_profiles",
    "identify",
    "import_closure",
    "select_inputs",
    "train_closures",
    "tune_closures",
]
