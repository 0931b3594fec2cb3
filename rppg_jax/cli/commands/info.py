from pathlib import Path

from rppg_jax.cli.output import print_fields, print_json


def run(file: Path, /, json: bool = False) -> None:
    """Say what a dataset, tape or result file holds, and how it was made.

    Args:
        file: The file to describe.
        json: Print one JSON object.
    """
    from rppg_jax.data.describe import as_fields, describe

    description = describe(file)
    if json:
        print_json(description)
    else:
        print_fields(as_fields(description))
