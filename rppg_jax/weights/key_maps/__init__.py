"""The checkpoints that can be imported: a module for each model, with its `KEY_MAPS`."""

import importlib
import pkgutil

from rppg_jax.weights.key_map import KeyMap


def all_key_maps() -> list[KeyMap]:
    names = (f"{__name__}.{found.name}" for found in pkgutil.iter_modules(__path__))
    return [each for name in names for each in importlib.import_module(name).KEY_MAPS]
