from pathlib import Path

from rppg_jax.cli.output import print_fields, print_json


def run(file: Path, /, json: bool = False) -> None:
    """Describe a dataset, tape, result, run or weights file, and how it was made.

    Args:
        file: The file or run folder to describe.
        json: Print the description as one JSON object.
    """
    from rppg_jax.data.describe import as_fields, describe
    from rppg_jax.weights.describe import describe_run, describe_weights

    if file.is_dir():
        description = describe_run(file)
    else:
        description = describe_weights(file) if file.suffix == ".safetensors" else describe(file)
    if json:
        print_json(description)
    else:
        print_fields(as_fields(description))
