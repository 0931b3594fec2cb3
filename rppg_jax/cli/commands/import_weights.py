from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_fields
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_distinct, require_new


def run(
    name: str,
    file: Path,
    /,
    out: Path,
    set: UseAppendAction[tuple[str, ...]] = (),
    overwrite: bool = False,
) -> None:
    """Convert a checkpoint from rPPG-Toolbox, open-rppg, PhysBench or a model's authors.

    Args:
        name: The checkpoint's architecture, such as physnet or factorizephys; see `rppg models`.
        file: The checkpoint as downloaded: a PyTorch state dict (or an .npz of it), or Keras .h5.
        out: The .safetensors file to write.
        set: Set a model option that cannot be inferred from the checkpoint, as KEY=VALUE, such as
            preprocessing=raw, output=wave, crop_margin=1.2, form=toolbox or heads=4.
        overwrite: Replace the output if it exists.
    """
    from rppg_jax.utils.options import parse_assignments
    from rppg_jax.weights.file import write_weights
    from rppg_jax.weights.importing import import_weights

    if out.suffix != ".safetensors":
        raise InputError(out, "the output's name must end in .safetensors")
    require_distinct(require_new(out, overwrite), file)
    weights = import_weights(name, file, parse_assignments(set))
    write_weights(out, weights, overwrite)
    values = sum(array.size for array in weights.arrays.values())
    shown = ("form", "preprocessing", "output", "crop")
    carried = {key: weights.options[key] for key in shown if key in weights.options}
    print_fields({"file": out, "model": weights.model, "values": values, **carried})
