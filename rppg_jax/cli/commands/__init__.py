"""One module per command, each with a `run` function whose signature gives the flags.

`rppg --help` imports them all, so each imports JAX, OpenCV and the like inside `run`.
"""
