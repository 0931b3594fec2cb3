from typing import Any

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_json, print_table


def run(
    models: tuple[str, ...] = (), /, set: UseAppendAction[tuple[str, ...]] = (), json: bool = False
) -> None:
    """List the models, with their input shape, parameter count and FLOPs per frame.

    Args:
        models: Show only these models, with their options and training recipe (default
            hyperparameters). By default all built-in models are listed.
        set: Set a model option as KEY=VALUE, such as frames=64.
        json: Print one JSON object per model.
    """
    from rppg_jax.models.registry import BUILT_IN
    from rppg_jax.utils.options import parse_assignments
    from rppg_jax.weights import SHIPPED
    from rppg_jax.weights.catalogue import describe_model

    every = (*BUILT_IN, *sorted(path.stem for path in SHIPPED.glob("*-small.safetensors")))
    found = [describe_model(model, parse_assignments(set)) for model in models or every]
    if json:
        for each in found:
            print_json(each)
        return
    print_table([_row(each) for each in found])
    for each in found if models else ():
        for part in filter(each.get, ("options", "recipe")):
            settings = " ".join(f"{key}={value}" for key, value in each[part].items())
            print(f"\n{each['model']} {part}: {settings}")


def _row(model: dict[str, Any]) -> dict[str, Any]:
    return {
        "model": model["model"],
        "input": "x".join(map(str, model["input"])),
        "fps": f"{model['fps']:g}",
        "parameters": model["parameters"],
        "statistics": model["statistics"],
        "mflops_per_frame": model["flops_per_frame"] / 1e6,
        "weights": ", ".join(model["weights"]) or "needs none",
    }
