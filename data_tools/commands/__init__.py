"""Commands that join `rppg` through its entry-point group."""
