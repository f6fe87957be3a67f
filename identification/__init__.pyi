from .diagnosis.ranking import Diagnosis, diagnose
from .drafting.drafts import draft
from .importing import import_closure
from .pipeline import Identification, Options, identify
from .steps.step1_profiles import Profiles, estimate_profiles
from .steps.step2_inputs import select_inputs
from .steps.step3_training import train_closures
from .steps.step4_fine_tuning import tune_closures

__all__ = [
    "Diagnosis",
    "Identification",
    "Options",
    "Profiles",
    "diagnose",
    "draft",
    "estimate_profiles",
    "identify",
    "import_closure",
    "select_inputs",
    "train_closures",
    "tune_closures",
]
