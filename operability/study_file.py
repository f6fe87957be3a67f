"""Lets this package export `Study`: its lazy export list can only name its own modules."""

from ..models.study_file import Study

__all__ = ["Study"]
