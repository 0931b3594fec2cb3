"""Published networks, each in the forms that the toolkits give it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import flax.linen as nn
from jaxtyping import Array, Float

from rppg_jax.layers import Preprocessing, preprocess
from rppg_jax.models.base import Network
from rppg_jax.models.spec import ModelSpec, Recipe
from rppg_jax.utils.options import require_choices

Output = Literal["wave", "derivative"]
Crop = Literal["face", "toolbox", "toolbox-dynamic", "toolbox-tracked", "open-rppg", "physbench"]
Clip = Float[Array, "time height width channel"]

# The collection of variables in which a caller may hand in a clip's preprocessed frames, by kind.
PREPROCESSED = "preprocessed"


@dataclass(frozen=True)
class Form:
    """One toolkit's version of a network: its preprocessing, crop, sizes and training recipe.

    It provides the defaults of a `Baseline`.

    Attributes:
        sizes: The network's options that have a different default in this form, such as `size`.
    """

    recipe: Recipe
    preprocessing: Preprocessing = "none"
    output: Output = "wave"
    crop: Crop = "face"
    sizes: Mapping[str, int] = field(default_factory=dict)
    unit_windows: bool = False


class Usual(int):
    """An integer default for a field, which the form's `sizes` can override."""


def toolbox_form(
    preprocessing: Preprocessing,
    output: Output,
    sizes: Mapping[str, int] | None = None,
    **recipe: Any,
) -> Form:
    """Build a `Form` with rPPG-Toolbox's crop and usual recipe, overridden by `recipe`."""
    usual = Recipe(
        learning_rate=9e-3, batch_size=4, epochs=30, schedule="one-cycle", augmentation="none"
    )
    changed = dataclasses.replace(usual, **recipe)
    return Form(changed, preprocessing, output, "toolbox-tracked", sizes or {})


def _from_form() -> Any:
    return field(default=None, kw_only=True)


class Baseline(Network):
    """The base class of published networks that different toolkits implement differently.

    A subclass lists these versions in `FORMS`; the first is the default. Each option here comes
    from the form unless it is given. Options are saved with the weights, so a weights file records
    its model's preprocessing.

    Attributes:
        form: Which toolkit's version to use: a key of `FORMS`.
        preprocessing: The input normalisation; see `layers.preprocess`.
        output: Whether the network predicts the waveform or its derivative.
        crop: The crop method.
        crop_margin: The factor by which the crop box is enlarged. None is the crop method's own:
            1.5 for rPPG-Toolbox's.
        resize: The method for resizing a crop to the model's size.
    """

    FORMS: ClassVar[Mapping[str, Form]]

    form: str = _from_form()
    preprocessing: Preprocessing = _from_form()
    output: Output = _from_form()
    crop: Crop = _from_form()
    crop_margin: float | None = field(default=None, kw_only=True)
    resize: Literal["area", "cubic"] = field(default="area", kw_only=True)

    def __post_init__(self) -> None:
        name = self.form or next(iter(self.FORMS))
        if name not in self.FORMS:
            raise ValueError(f"form must be one of {', '.join(self.FORMS)}, not {name!r}")
        defaults = {"form": name, **vars(self.FORMS[name]), **self.FORMS[name].sizes}
        for option in dataclasses.fields(self):
            value = getattr(self, option.name, None)
            if isinstance(value, Usual):
                object.__setattr__(self, option.name, int(defaults.get(option.name, value)))
            elif value is None and option.name in defaults:
                object.__setattr__(self, option.name, defaults[option.name])
        require_choices(self)
        super().__post_init__()

    @property
    def preprocessings(self) -> tuple[Preprocessing, ...]:
        """Every kind of preprocessing that the model requests from `preprocessed`."""
        return (self.preprocessing,)

    @nn.nowrap
    def preprocessed(self, clip: Clip, kind: Preprocessing | None = None) -> Clip:
        """Normalise the clip by its own statistics, unless the caller has preprocessed it."""
        kind = kind or self.preprocessing
        given: Clip | None = self.get_variable(PREPROCESSED, kind)
        return preprocess(clip, kind) if given is None else given

    @nn.nowrap
    def in_form(self, spec: ModelSpec) -> ModelSpec:
        """Return `spec` with this form's recipe, output and crop."""
        return dataclasses.replace(
            spec,
            recipe=self.FORMS[self.form].recipe,
            output=self.output,
            crop=self.crop,
            crop_margin=self.crop_margin,
            resize=self.resize,
            unit_windows=self.FORMS[self.form].unit_windows,
        )
