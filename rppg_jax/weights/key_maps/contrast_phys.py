"""Contrast-Phys: its authors' state dict."""

from rppg_jax.weights.key_map import Arrays, KeyMap, torch_arrays, torch_block


def _torch(ours: Arrays) -> Arrays:
    layers = torch_block("stem", "start") | {"readout": "end.1"}
    for stage, name in enumerate(("loop1", "encoder1", "encoder2", "loop4")):
        layers |= torch_block(f"encode_{2 * stage}", name, conv=1)
        layers |= torch_block(f"encode_{2 * stage + 1}", name, conv=4)
    for index in range(2):
        layers |= torch_block(f"decode_{index}", f"decoder{index + 1}")
    return torch_arrays(ours, layers)


_ASSUMED = ("frames", "size", "crop", "crop_margin")
KEY_MAPS = (KeyMap("contrast-phys", "torch", ("original",), _torch, assumed=_ASSUMED),)
