from .estimation.offline import estimate
from .runtime.check import check_service
from .runtime.service import Service
from .service_file import EstimatorSettings, ServiceFile

__all__ = ["EstimatorSettings", "Service", "ServiceFile", "check_service", "estimate"]
