from .bundle import load_model, save_bundle
from .errors import HybridloopError, InputError
from .model import Model
from .model_file import ModelFile
from .series import Experiment, Series
from .simulation import predict

__all__ = [
    "Experiment",
    "HybridloopError",
    "InputError",
    "Model",
    "ModelFile",
    "Series",
    "load_model",
    "predict",
    "save_bundle",
]
