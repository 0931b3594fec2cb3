"""The page of `rppg view`."""
