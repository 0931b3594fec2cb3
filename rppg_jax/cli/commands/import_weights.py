from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_fields
from rppg_jax.errors import InputError
from rppg_jax.files import require_distinct, require_new


def run(
    name: str,
    file: Path,
    /,
    out: Path,
    set: UseAppendAction[tuple[str, ...]] = (),
    overwrite: bool = False,
) -> None:
    """Convert PhysBench's Keras weights, or PhysFormer's PyTorch state dict.

    Args:
        name: seq-rppg, deepphys, tscan, physnet or physformer.
        file: The .h5 file; for physformer, what torch.save wrote, or an .npz of the same arrays.
        out: The .safetensors file to write.
        set: A model option that the file cannot tell, as KEY=VALUE: physformer's heads or theta.
        overwrite: Replace the output if it exists.
    """
    from rppg_jax.options import parse_assignments
    from rppg_jax.weights.file import write_weights
    from rppg_jax.weights.importing import import_weights

    if out.suffix != ".safetensors":
        raise InputError(out, "end the output's name in .safetensors")
    require_distinct(require_new(out, overwrite), file)
    weights = import_weights(name, file, parse_assignments(set))
    write_weights(out, weights, overwrite)
    values = sum(array.size for array in weights.arrays.values())
    print_fields({"file": out, "model": weights.model, "values": values})
