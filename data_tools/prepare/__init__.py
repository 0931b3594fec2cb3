"""Convert a downloaded dataset into one dataset file, as `rppg prepare` does."""

from data_tools.prepare.convert import Settings
from data_tools.prepare.download import list_download
from data_tools.prepare.run import Summary, prepare

prepare_dataset = prepare  # Its name in `data_tools`, where `prepare` is this package.

__all__ = ["Settings", "Summary", "list_download", "prepare", "prepare_dataset"]
