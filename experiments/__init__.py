"""Scripts, not installed. Run each from the checkout: `python -m experiments.NAME --help`."""

from rppg_jax.cli import share_compiled_code

# Every seed and fold of a variant runs the same compiled step.
share_compiled_code()
