"""RhythmFormer: rPPG-Toolbox's checkpoints."""

from rppg_jax.weights.key_map import TOOLBOX_SETTINGS, Arrays, KeyMap, torch_arrays, torch_block
from rppg_jax.weights.rhythm_layout import stem_arrays

STAGES, BLOCKS_PER_STAGE = 3, 2
IN_BLOCK = {
    "attention_norm": "norm1",
    "attention.query.conv": "attn.proj_q.0.conv",
    "attention.query.norm": "attn.proj_q.1",
    "attention.key.conv": "attn.proj_k.0.conv",
    "attention.key.norm": "attn.proj_k.1",
    "attention.value": "attn.proj_v.0",
    "attention.local": "attn.lepe",
    "attention.project": "attn.output_linear",
    "feed_forward_norm": "norm2",
    **torch_block("expand", "mlp"),
    **torch_block("mix", "mlp", conv=3),
    **torch_block("reduce", "mlp", conv=6),
}


def _torch(ours: Arrays) -> Arrays:
    layers = {"patches": "patch_embedding", "readout": "ConvBlockLast"}
    for stage in range(STAGES):
        at, there = f"stage_{stage}", f"stages.{stage}"
        for index in range(stage + 1):
            down = f"{there}.downsample_layers.{index}"
            layers |= {f"{at}_down_{index}_norm": f"{down}.0", f"{at}_down_{index}": f"{down}.1"}
            layers |= torch_block(f"{at}_up_{index}", f"{there}.upsample_layers.{index}", conv=1)
        for index in range(BLOCKS_PER_STAGE):
            for name, their in IN_BLOCK.items():
                layers[f"{at}_block_{index}.{name}"] = f"{there}.blocks.{index}.{their}"
    return stem_arrays(ours) | torch_arrays(ours, layers)


KEY_MAPS = (
    KeyMap(
        "rhythmformer",
        "torch",
        ("toolbox",),
        _torch,
        assumed=TOOLBOX_SETTINGS,
        ignored=r"^stages\.\d\.blocks\.\d\.attn\.qkv_linear\.(weight|bias)$",
    ),
)
