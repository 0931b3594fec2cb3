"""FacePhys: open-rppg's file."""

import numpy as np

from rppg_jax.weights.key_map import Arrays, KeyMap, keras_arrays, keras_nth, layer_of

STAGES, DEPTH = 4, 2
NORM = ("log_half_life_s", "scale", "bias", "first_mean", "first_log_variance")
IN_CELL = {
    "conv_in": "conv1/layers/conv2d",
    "expand": "conv1/layers/dense",
    "reduce": "proj",
    "conv_out": "conv2",
}


def _ssm(ours: Arrays, at: str) -> dict[str, np.ndarray]:
    def own(name: str) -> np.ndarray:
        return ours[f"params.{at}.{name}"]

    return {
        "in_proj/vars/0": own("in_proj.kernel"),
        "conv1d/vars/0": own("conv_taps")[None, ..., None],
        "conv1d/vars/1": own("conv_bias"),
        "vars/0": np.stack([own("log_decay"), own("frequency")], axis=1),
        "vars/1": own("dt_bias"),
        # Unused: the skips of the imaginary parts, and the oldest row of the history.
        "vars/2": np.pad(own("skip")[:, None], ((0, 0), (0, 1))).reshape(-1, 1),
        "vars/3": np.pad(own("first_history"), ((1, 0), (0, 0)))[None],
        "vars/4": np.stack([own("first_real"), own("first_imag")], axis=-1)[None, None],
        "norm/vars/0": own("norm.scale"),
        "out_proj/vars/0": own("out_proj.kernel"),
    }


def _keras(ours: Arrays) -> Arrays:
    layers = {"mix": "layers/sequential_1/layers/dense", "readout": "head/layers/dense"}
    ssms = {f"head_{i}": f"head/layers/{keras_nth('ss_mr_ppg', i)}" for i in range(DEPTH)}
    theirs = {}
    for stage in range(STAGES):
        block = f"layers/sequential/layers/{keras_nth('ssc_block', stage)}"
        layers |= {f"embed_{stage}": f"{block}/in_proj", f"shrink_{stage}": f"{block}/ds"}
        for index in range(DEPTH):
            cell = f"cell_{DEPTH * stage + index}"
            group = f"{block}/ssc/layers/{keras_nth('ss_conv', index)}"
            layers |= {f"{cell}.{name}": f"{group}/{their}" for name, their in IN_CELL.items()}
            ssms[f"{cell}.ssm"] = f"{group}/ssm"
            for place, name in enumerate(NORM):
                x = ours[f"params.{cell}.norm.{name}"]
                theirs[f"{group}/tn/vars/{place}"] = x[None, None] if x.ndim > 1 else x
    for at, group in ssms.items():
        theirs |= {f"{group}/{key}": x for key, x in _ssm(ours, at).items()}
    # Its dense layers and 2D convolutions lack the axes along which ours have a size of 1.
    plain = {
        name: x.reshape(*(size for size in x.shape[:-2] if size > 1), *x.shape[-2:])
        for name, x in ours.items()
        if layer_of(name) in layers
    }
    return theirs | keras_arrays(plain, layers)


KEY_MAPS = (KeyMap("facephys", "keras", ("open-rppg",), _keras),)
