"""The `rppg` command: arguments in, text out, no logic."""
