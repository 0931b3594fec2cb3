"""Read the pulse from face video."""

__version__ = "0.1.0"
