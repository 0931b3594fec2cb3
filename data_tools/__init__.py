"""Readers of public datasets, and the `prepare` and `audit` commands."""
