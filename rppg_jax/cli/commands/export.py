import dataclasses
from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_fields, print_json
from rppg_jax.export import Format


def run(
    model: str,
    /,
    out: Path,
    format: Format | None = None,
    set: UseAppendAction[tuple[str, ...]] = (),
    json: bool = False,
    overwrite: bool = False,
    whole_clip: bool = False,
) -> None:
    """Export a model to ONNX, StableHLO, safetensors or a PyTorch state dict.

    Args:
        model: The name of a pretrained model, a run folder, or a .safetensors file.
        out: The file to write. It is kept only if its output matches the JAX model's.
        format: The export format. By default it is inferred from the extension of --out: .onnx,
            .stablehlo, .safetensors, .pt or .pth.
        set: Set a model option as KEY=VALUE, such as frames=300.
        json: Print the summary as one JSON object.
        overwrite: Replace the output if it exists.
        whole_clip: Export a causal model, such as facephys, so that it takes a whole clip. By
            default its ONNX or StableHLO file takes one frame and a recurrent state.
    """
    from rppg_jax.export.exporting import export_model
    from rppg_jax.utils.options import parse_assignments

    exported = export_model(model, out, format, parse_assignments(set), overwrite, whole_clip)
    if json:
        print_json(exported)
    else:
        fields = dataclasses.asdict(exported).items()
        print_fields({key: f"{x:.1e}" if isinstance(x, float) else x for key, x in fields})
