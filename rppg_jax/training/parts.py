"""From the names or objects in a config to the objective and the augmentation of the step."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import optax
from jaxtyping import PRNGKeyArray

from rppg_jax.losses import LOSSES, WHOLE_BATCH, Loss, Target
from rppg_jax.models.recipe import Recipe
from rppg_jax.models.registry import OBJECT_MARK
from rppg_jax.runs.settings import UNSUPERVISED, is_built_in
from rppg_jax.training.augment import NO_AUGMENTATION, Augmentation, Clip, flip_and_retime
from rppg_jax.training.objective import Objective, per_clip, whole_batch
from rppg_jax.utils.errors import InputError, valid_choices
from rppg_jax.utils.options import options_of
from rppg_jax.utils.user_code import absolute_reference, explained, is_user_code, load_user_object

Augment = Callable[[PRNGKeyArray, Clip, Target], tuple[Clip, Target]]


def describe(part: Any) -> Any:
    """How a run's config records a setting. An object gets a name that ends in `()`."""
    if part is None or isinstance(part, str):
        return absolute_reference(part) if part and is_user_code(part) else part
    if isinstance(part, Augmentation) and type(part).__call__ is Augmentation.__call__:
        return options_of(part)
    return getattr(part, "__name__", type(part).__name__) + OBJECT_MARK


def _from_file(reference: str) -> Any:
    """The named object. If it is a function, its failures get one line."""
    found = load_user_object(reference)
    if not callable(found):
        return found

    def guarded(*arguments: Any) -> Any:
        with explained(absolute_reference(reference)):
            return found(*arguments)

    guarded.__signature__ = inspect.signature(found)  # type: ignore[attr-defined]
    return guarded


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True


def _names(function: Any) -> list[str]:
    return list(inspect.signature(function).parameters) if callable(function) else []


def loss_name(loss: str | Callable) -> str | Callable:
    """A built-in loss by its name, however it was given."""
    return next((name for name, function in LOSSES.items() if function is loss), loss)


def find_loss(loss: str | Callable) -> Loss:
    if isinstance(loss, str) and not is_user_code(loss):
        if loss not in LOSSES:
            raise InputError("--loss", f"no loss '{loss}'; {valid_choices(loss, LOSSES)}")
        return LOSSES[loss]
    function = _from_file(loss) if isinstance(loss, str) else loss
    if not _takes(function, 2):
        raise InputError(describe(loss), "a loss must be a function of (output, target)")
    return function


def find_objective(objective: str | Objective | None, recipe: Recipe) -> Objective:
    if is_built_in(objective):
        recipe = dataclasses.replace(recipe, loss=objective)  # type: ignore[arg-type]
    elif objective is not None:
        function = _from_file(objective) if isinstance(objective, str) else objective
        if not _takes(function, 3) or _names(function)[1:2] == ["target"]:
            cause = "an objective must be a function of (apply, batch, key)"
            raise InputError(describe(objective), f"{cause}; a loss goes in the recipe")
        return function
    if recipe.loss in tuple(UNSUPERVISED):
        from rppg_jax.training import unsupervised  # It builds on this package's public names.

        return unsupervised.sinc if recipe.loss == "sinc" else unsupervised.contrast_phys
    wrap = whole_batch if recipe.loss in WHOLE_BATCH else per_clip
    return wrap(find_loss(recipe.loss), recipe.bpm_range)


def find_optimizer(optimizer: Any) -> optax.GradientTransformation | None:
    found = _from_file(optimizer) if isinstance(optimizer, str) else optimizer
    if isinstance(found, optax.MultiSteps):
        found = found.gradient_transformation()
    if found is not None and not isinstance(found, optax.GradientTransformation):
        example = "such as optax.lion(1e-4)"
        raise InputError(describe(optimizer), f"is not an Optax transformation, {example}")
    return found


def settle_augmentation(augmentation: Any) -> Any:
    """The same augmentation, as an `Augmentation` wherever it is one."""
    if augmentation is None or augmentation == "none":
        return NO_AUGMENTATION
    return Augmentation() if augmentation == "default" else augmentation


def find_augmentation(augmentation: Any) -> Augment:
    found = settle_augmentation(augmentation)
    if isinstance(found, str) and is_user_code(found):
        found = _from_file(found)
    elif isinstance(found, str):
        from rppg_jax.training.unsupervised import sinc_augmentation

        named = {"sinc": sinc_augmentation, "rhythmmamba": flip_and_retime}
        if found not in named:
            valid = valid_choices(found, [*named, "default", "none"])
            raise InputError("--augmentation", f"no augmentation '{found}'; {valid}")
        found = named[found]
    name, is_plain = describe(augmentation), _takes(found, 2)
    # Such as `flip`, which draws nothing: it would be given the key for its clip.
    if _names(found)[:1] == ["clip"] or not (is_plain or _takes(found, 3)):
        forms = "(key, clip) -> clip, or (key, clip, target) -> (clip, target)"
        raise InputError(name, f"an augmentation must be a function {forms}")

    def augment(key: PRNGKeyArray, clip: Clip, target: Target) -> tuple[Clip, Target]:
        pair = (found(key, clip), target) if is_plain else found(key, clip, target)
        if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], Target)):
            raise InputError(name, "takes (key, clip, target), so it must return (clip, target)")
        if (shape := getattr(pair[0], "shape", None)) != clip.shape:
            raise InputError(name, f"must return a clip of shape {clip.shape}, not {shape}")
        return pair

    return augment
