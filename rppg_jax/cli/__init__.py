"""The `rppg` command line: argument parsing and output.

The names here let your own scripts print, show progress and report errors as the commands do.
"""

from rppg_jax.cli.flags import without_repeats
from rppg_jax.cli.main import exit_code_of
from rppg_jax.cli.output import print_fields, print_table
from rppg_jax.compat import unpacks_to
from rppg_jax.utils.compile_cache import share_compiled_code
from rppg_jax.utils.console import notice, progress
from rppg_jax.utils.files import local_path

__all__ = [
    "exit_code_of",
    "local_path",
    "notice",
    "print_fields",
    "print_table",
    "progress",
    "share_compiled_code",
    "unpacks_to",
    "without_repeats",
]
