"""A recording on disk, in the RLAP layout."""
