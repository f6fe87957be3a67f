from .check import check_service
from .estimation.offline import estimate
from .service import Service
from .service_file import EstimatorSettings, ServiceFile

__all__ = ["EstimatorSettings", "Service", "ServiceFile", "check_service", "estimate"]
