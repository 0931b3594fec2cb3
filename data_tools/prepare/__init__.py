"""`rppg prepare`: from a dataset as it was downloaded to one dataset file."""

from data_tools.prepare.convert import Settings
from data_tools.prepare.run import Summary, prepare

__all__ = ["Settings", "Summary", "prepare"]
