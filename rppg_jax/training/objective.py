"""The objective: one function from a whole batch to its loss. Every loss becomes one."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Float, PRNGKeyArray

from rppg_jax.layers import BATCH_AXIS, standardize
from rppg_jax.losses import BPM_RANGE, Loss, Scalar, Target, mae, mse, pearson
from rppg_jax.models.registry import RECORDS, Architecture, Variables, as_unit_floats
from rppg_jax.utils.errors import InputError

Batch = dict[str, Array]
Metrics = dict[str, Scalar]
# One row per clip: the pulse waves, or each of the spec's targets by name.
Output = Any
Clips = Float[Array, "batch time height width channel"]
# `objective(apply, batch, key)` returns the loss, or the loss and a dictionary of metrics.
Objective = Callable[["Apply", Batch, PRNGKeyArray], Any]

# What the trainer itself logs.
RESERVED = ("step", "epoch", "loss", "grad_norm", "learning_rate", "time_s", "data_wait_s")


class Apply:
    """The model's forward pass, as passed to a custom objective: `waves = apply(clips)`.

    A model with other targets than the pulse gives a dictionary of them. It may be called again,
    on any number of clips. Each call draws its own dropout, and updates the batch-norm statistics
    in turn.

    Attributes:
        params: The parameters, for a penalty on them.
        train: False while the objective is used for validation.
        spec: The model's spec.
    """

    def __init__(
        self,
        architecture: Architecture,
        params: Variables,
        statistics: Variables,
        keys: PRNGKeyArray,
        train: bool,
        average: Variables | None = None,
    ) -> None:
        self.spec, self._average = architecture.spec, average
        self.params, self.train, self.statistics = params, train, statistics
        self._module, self._keys = architecture.module, keys
        self._trace, self._calls = get_opaque_trace_state(), 0
        self._sown: dict[str, list[Float[Array, "batch"]]] = {}
        self._latest: tuple[Clips, Output] | None = None

    @property
    def average(self) -> Variables:
        """The moving average of the variables. No gradient flows through it."""
        if self._average is None:
            raise InputError("objective", "reads apply.average, but none is kept; set ema")
        return self._average

    def __call__(
        self, clips: Clips, train: bool | None = None, variables: Variables | None = None
    ) -> Output:
        """Run the model on a batch.

        Args:
            clips: Floats in 0..1, or uint8.
            train: False is evaluation mode for dropout and batch norm.
            variables: Other weights, such as a teacher's or `apply.average`. They run in evaluation
                mode unless `train` is given, and change neither statistics nor sown losses.
        """
        is_plain = variables is None and not (self.train if train is None else train)
        if is_plain and self._latest and self._latest[0] is clips:
            return self._latest[1]
        output = self.with_intermediates(clips, train, variables)[0]
        if is_plain and get_opaque_trace_state() == self._trace:
            self._latest = clips, output
        return output

    def with_intermediates(
        self, clips: Clips, train: bool | None = None, variables: Variables | None = None
    ) -> tuple[Output, dict[str, Array]]:
        """Return the output and the values sown under "intermediates", by dotted path."""
        train = self.train and variables is None if train is None else train
        if clips.ndim != 5:
            wanted = "(batch, time, height, width, channel)"
            raise InputError("objective", f"apply takes clips of shape {wanted}, not {clips.shape}")

        def one(clip: Array, key: PRNGKeyArray) -> Any:
            return self._module.apply(
                {"params": self.params, **self.statistics} if variables is None else variables,
                as_unit_floats(clip),
                train=train,
                # Flax draws any other stream from "params".
                rngs={"dropout": key, "params": jax.random.fold_in(key, 1)} if train else {},
                mutable=[*self.statistics, *RECORDS] if train else "intermediates",
            )

        output, changed = jax.vmap(one, axis_name=BATCH_AXIS)(clips, self._next_keys(len(clips)))
        if train and variables is None:
            self._keep(changed)
        sown = _by_path(changed.get("intermediates", {}))
        output = output if self.spec.targets == ("bvp",) else self.spec.named(output)
        return output, {path: values[-1] for path, values in sown.items()}

    def sown_losses(self, weight: Float[Array, "batch"]) -> Metrics:
        """Return each auxiliary loss that the model sowed, averaged over clips and calls."""

        def mean(values: Float[Array, "batch"]) -> Scalar:
            return _weighted_mean(values, weight) if len(values) == len(weight) else values.mean()

        return {name: sum(map(mean, calls)) / len(calls) for name, calls in self._sown.items()}  # type: ignore[misc]

    def _next_keys(self, count: int) -> PRNGKeyArray:
        self._calls += 1
        if self._calls == 1 and count == len(self._keys):
            return self._keys
        return jax.random.split(jax.random.fold_in(self._keys[0], self._calls), count)

    def _keep(self, changed: Mapping[str, Any]) -> None:
        sown = _by_path(changed.get("losses", {}))
        if (sown or self.statistics) and get_opaque_trace_state() != self._trace:
            raise InputError(
                "objective",
                "calls apply inside vmap, scan or grad, where the model's statistics and sown "
                "losses would be lost; call it once for each view, or pass train=False",
            )
        if self.statistics:
            # Batch norm's are the same for every clip; statistics kept per clip are averaged.
            kept = {kind: changed[kind] for kind in self.statistics}
            self.statistics = jax.tree.map(lambda x: x.mean(axis=0).astype(x.dtype), kept)
        for name, values in sown.items():
            per_clip = sum(x.reshape(len(x), -1).mean(axis=1, dtype=jnp.float32) for x in values)
            self._sown.setdefault(name, []).append(jnp.asarray(per_clip))


def statistics_of(variables: Variables) -> Variables:
    return {kind: tree for kind, tree in variables.items() if kind != "params"}


def _by_path(records: Mapping[str, Any]) -> dict[str, list[Array]]:
    flat = flatten_dict(records, sep=".").items()
    return {path: leaves for path, sown in flat if (leaves := jax.tree.leaves(sown))}


def _weighted_mean(values: Float[Array, "batch"], weight: Float[Array, "batch"]) -> Scalar:
    return jnp.mean(jnp.where(weight > 0, values * weight, 0))


def per_clip(loss: Loss, bpm_range: tuple[int, int] = BPM_RANGE) -> Objective:
    """Build an objective that averages a per-clip `loss(output, Target)` over the batch.

    `loss` scores the pulse. Each other target adds its error against the batch's array of its name.
    """

    def one(output: Array, target: Target) -> Scalar:
        if getattr(value := loss(output, target), "shape", None) != ():
            raise InputError("--loss", "must return one number for a clip")
        return value

    def mean(outputs: Array, targets: Target, weight: Array) -> Scalar:
        return _weighted_mean(jax.vmap(one, axis_name=BATCH_AXIS)(outputs, targets), weight)

    return _over_targets(mean, loss, bpm_range)


def whole_batch(loss: Loss, bpm_range: tuple[int, int] = BPM_RANGE) -> Objective:
    """Build an objective from a loss that takes the whole batch's outputs and `Target`."""
    return _over_targets(lambda outputs, targets, _: loss(outputs, targets), loss, bpm_range)


def _over_targets(of_batch: Callable, loss: Loss, bpm_range: tuple[int, int]) -> Objective:
    def objective(apply: Apply, batch: Batch, key: PRNGKeyArray) -> tuple[Scalar, Metrics]:
        output, terms = apply(batch["clip"]), {}
        outputs = output if isinstance(output, Mapping) else {"bvp": output}
        # Without a pulse to score, a loss of one's own gets the first target.
        is_plain = "bvp" in outputs or loss in (pearson, mae, mse)
        scored = "bvp" if is_plain else apply.spec.targets[0]
        for name, values in outputs.items():
            if name == scored:
                wave = (
                    batch["wave"]
                    if name == "bvp"
                    else batch.get("wave", batch["clip"][:, :, 0, 0, 0] * 0)
                )
                targets = Target(wave, batch["hr_bpm"], batch["fps"], batch["progress"], bpm_range)
                terms[name] = of_batch(values, targets, batch["weight"])
            else:
                terms[name] = _label_error(name, values, batch, loss)
        first, *others = terms.values()
        return sum(others, first), {f"{name}_loss": x for name, x in terms.items() if others}

    return objective


def _label_error(name: str, outputs: Array, batch: Batch, loss: Loss) -> Scalar:
    """A waveform's Pearson loss or a number's MAE, unless `loss` is `mae` or `mse`."""
    if name not in batch:
        hint = "add that array to the data, or write an objective"
        raise InputError(
            name, f"is a target of the model, but the clips have no such label; {hint}"
        )
    labels, by_frame = batch[name].astype(jnp.float32), batch["clip"].shape[:2]
    known = jnp.isfinite(labels).reshape(len(labels), -1).all(axis=1)
    known &= batch["labelled"] > 0 if name == "hr_bpm" else True
    labels, error = jnp.nan_to_num(labels), loss if loss in (mae, mse) else mae
    if outputs.shape == labels.shape == by_frame:
        labels, error = jax.vmap(standardize)(labels), loss if loss in (mae, mse) else pearson
    elif labels.shape == (*by_frame, *outputs.shape[1:]):
        labels = labels.mean(axis=1)
    elif labels.shape != outputs.shape and name != "hr_bpm":
        shapes = f"has shape {outputs.shape[1:]} and its label {labels.shape[1:]}"
        raise InputError(name, f"{shapes}, so no built-in loss compares them; write an objective")
    return _weighted_mean(jax.vmap(error)(outputs, labels), batch["weight"] * known)


def total_loss(
    objective: Objective, apply: Apply, batch: Batch, key: PRNGKeyArray
) -> tuple[Scalar, Metrics]:
    """The objective's loss plus those that the model sowed; and the metrics, which list them."""
    try:
        returned = objective(apply, dict(batch), key)
    except KeyError as error:
        if not error.args or error.args[0] not in {"wave", "hr_bpm"} - batch.keys():
            raise
        raise InputError(
            "objective", f"reads batch[{error}], but the clips are unlabelled"
        ) from error
    loss, metrics = (
        returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, {})
    )
    if not (_is_number(loss) and isinstance(metrics, Mapping)):
        raise InputError("objective", "must return one number, or that and a dictionary of metrics")
    for name, value in metrics.items():
        if not isinstance(name, str) or name in RESERVED:
            raise InputError(
                "objective", f"cannot log {name!r}; use any name except {', '.join(RESERVED)}"
            )
        if not _is_number(value):
            raise InputError("objective", f"its metric '{name}' must be one number")
    sown = apply.sown_losses(batch["weight"])
    named = {f"sown_{k}" if k in (*RESERVED, *metrics) else k: x for k, x in sown.items()}
    floats = {name: jnp.asarray(x, jnp.float32) for name, x in {**metrics, **named}.items()}
    return sum(sown.values(), jnp.asarray(loss, jnp.float32)), floats


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()
