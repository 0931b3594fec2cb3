"""Which setting wins. Settings are the keyword arguments of `TrainConfig`.

From weakest to strongest: the model's recipe; a saved run's or an experiment's settings; and the
flags, changes or variant laid over those. Within one layer, two ways to say a thing are refused.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rppg_jax.models.recipe import Recipe
from rppg_jax.models.registry import is_object
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import with_options
from rppg_jax.utils.user_code import is_user_code

Settings = Mapping[str, Any]

# These are changes to something, and add up from layer to layer. Each has an example.
CHANGES = {"options": '"frames": 64', "recipe": '"batch_size": 8', "clips": '"stride_s": 1'}
# The fields of the recipe that a setting replaces. The first says the same thing in another way.
REPLACES = {
    "steps": ("epochs",),
    "optimizer": (
        "optimizer",
        "learning_rate",
        "weight_decay",
        "schedule",
        "halve_every_epochs",
        "clip_grad_norm",
    ),
    "objective": ("loss", "bpm_range"),
    "augmentation": ("augmentation",),
}
# The losses that need no label, and their papers' augmentations.
UNSUPERVISED = {"sinc": "sinc", "contrast-phys": "none"}


def is_built_in(part: Any) -> bool:
    """Whether a setting names something of ours, and neither an object nor a user's file."""
    return isinstance(part, str) and not (is_user_code(part) or is_object(part))


def _replaced_fields(settings: Settings) -> dict[str, str]:
    """Each field of the recipe that these settings replace, with the setting that does."""
    given = {name for name, value in settings.items() if value is not None}
    given |= settings.keys() & {"augmentation"}  # None asks for no augmentation.
    return {field: name for name in REPLACES if name in given for field in REPLACES[name]}


def checked(settings: Settings) -> dict[str, Any]:
    """One layer in one spelling: `optimizer="adamw"` and `objective="sinc"` go into the recipe."""
    layer = dict(settings)
    for name, example in CHANGES.items():
        if not isinstance(changes := layer.get(name) or {}, Mapping):
            raise InputError(name, f"must be a dictionary of changes, such as {{{example}}}")
        layer[name] = dict(changes)
    for name in ("optimizer", "objective"):
        given = layer.get(name)
        if is_built_in(given) and layer["recipe"].setdefault(REPLACES[name][0], given) == given:
            layer[name] = None
    for field, name in _replaced_fields(layer).items():
        if field in layer["recipe"]:
            both = f"replaces the recipe's {field}; give only one"
            raise InputError(
                f"--{name}", "give either --steps or --epochs" if name == "steps" else both
            )
    return layer


def merge(earlier: Settings, later: Settings) -> dict[str, Any]:
    """`later` over `earlier`, which loses whatever `later` says in another way."""
    later = checked(later)
    dropped = {name for name, fields in REPLACES.items() if fields[0] in later["recipe"]}
    for name, other in (("train", "simulation"), ("simulation", "train")):
        dropped |= {other} if later.get(name) else set()
    if not isinstance(later.get("model", ""), str | Path | type):
        dropped.add("options")  # A module has its own.
    kept = {name: value for name, value in earlier.items() if name not in dropped}
    replaced = _replaced_fields(later)
    kept["recipe"] = {k: x for k, x in kept.get("recipe", {}).items() if k not in replaced}
    return kept | later | {name: {**kept.get(name, {}), **later[name]} for name in CHANGES}


def final_recipe(own: Recipe, changes: Settings) -> Recipe:
    """A model's recipe with these changes. A loss without labels brings its own augmentation."""
    loss = changes.get("loss", own.loss)
    papers = {"augmentation": UNSUPERVISED[loss]} if loss in tuple(UNSUPERVISED) else {}
    return with_options(own, {**papers, **changes}, "--recipe")
