"""A tolerant reader of CSV-like tables: waveforms, manifests and datasets' label files."""

from rppg_jax.tables.layout import read_table
from rppg_jax.tables.table import Table

__all__ = ["Table", "read_table"]
