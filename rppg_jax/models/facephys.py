"""FacePhys (Wang et al., 2025): causal, so it also runs one frame at a time."""

from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from rppg_jax.layers import ComplexSsm, Conv, PatchConv, RunningNorm, full_precision
from rppg_jax.models import Baseline, Form, ModelSpec, Recipe, require_multiple

# open-rppg has no training code, so this recipe is ours.
RECIPE = Recipe(loss="pearson", learning_rate=1e-3, batch_size=4, epochs=20, schedule="cosine")
Frames = Float[Array, "time height width channel"]
Interval = Float[ArrayLike, ""]


class Cell(nn.Module):
    """Normalise each pixel over time, and add to it what a state space makes of the whole frame."""

    size: int
    width: int
    states: int
    dtype: str

    def setup(self) -> None:
        self.norm = RunningNorm((self.size, self.size, self.width))
        self.conv_in, self.conv_out = Conv(self.width, (3, 3)), Conv(self.width, (3, 3))
        self.expand = Conv(2 * self.width, (1, 1))
        self.ssm = ComplexSsm(2 * self.width, self.states, head_size=self.width // 8)
        self.reduce = Conv(self.width, (1,), use_bias=False)

    def init_state(self) -> Any:
        return {"norm": self.norm.init_state(), "ssm": self.ssm.init_state()}

    def __call__(self, state: Any, x: Frames, interval_s: Interval) -> tuple[Any, Frames]:
        norm, x = self.norm(state["norm"], x, interval_s)
        seen = nn.relu6(self.expand(self.conv_in(x.astype(self.dtype))))
        ssm, heard = self.ssm(state["ssm"], seen.astype(jnp.float32).mean(axis=(1, 2)), interval_s)
        x = self.conv_out((x + self.reduce(heard)[:, None, None]).astype(self.dtype))
        return {"norm": norm, "ssm": ssm}, nn.relu6(x).astype(jnp.float32)


class FacePhys(Baseline):
    """FacePhys (Wang et al., 2025): a causal state space model, as open-rppg implements it.

    It can also run one frame at a time, with `init_state` and `step`.
    """

    FORMS: ClassVar = {"open-rppg": Form(RECIPE, crop="open-rppg")}

    frames: int = 160
    size: int = 36
    fps: float = 30.0
    width: int = 32
    stages: int = 4
    # The cells in each stage, and the state space layers after the last.
    depth: int = 2
    states: int = 128

    @property
    def spec(self) -> ModelSpec:
        require_multiple(8, width=self.width)
        require_multiple(1, stages=self.stages, depth=self.depth, states=self.states)
        if self.preprocessing != "none":
            raise ValueError("preprocessing must be none: it normalises each pixel by its past")
        return self.in_form(ModelSpec(self.frames, self.size, self.size, self.fps))

    def setup(self) -> None:
        sizes = [-(-self.size // 2**stage) for stage in range(self.stages)]
        cell, depth = self.block(Cell), range(self.depth)
        self.embed = [Conv(self.width, (1, 1), use_bias=False) for _ in sizes]
        self.cell = [cell(s, self.width, self.states, self.dtype) for s in sizes for _ in depth]
        self.shrink = [PatchConv(self.width, (1, 2, 2)) for _ in sizes]
        self.mix = Conv(self.width, (1,), use_bias=False)
        self.head = [ComplexSsm(self.width, states=16, head_size=8) for _ in depth]
        self.readout = Conv(1, (1,))

    def __call__(self, clip: Frames, train: bool = False) -> Float[Array, "time"]:
        return self.advance(self.init_state(), clip, 1 / self.fps)[1]

    def init_state(self) -> list:
        """Return the learned state before the first frame."""
        return [layer.init_state() for layer in (*self.cell, *self.head)]

    def step(
        self, state: list, frame: Float[Array, "height width 3"], interval_s: Interval
    ) -> tuple[list, Float[Array, ""]]:
        """Process one frame, `interval_s` after the last; return the new state and output."""
        state, wave = self.advance(state, frame[None], interval_s)
        return state, wave[0]

    def advance(self, state: list, x: Frames, interval_s: Interval) -> tuple[list, Array]:
        """Run `step` over evenly spaced frames."""
        state = list(state)
        for stage in range(self.stages):
            with full_precision():
                x = skipped = self.embed[stage](x)
            for index in range(stage * self.depth, (stage + 1) * self.depth):
                state[index], x = self.cell[index](state[index], x, interval_s)
            odd = (0, x.shape[1] % 2)
            x = self.shrink[stage](jnp.pad(x + skipped, ((0, 0), odd, odd, (0, 0))))
        x = self.mix(x.mean(axis=(1, 2)))
        for index, layer in enumerate(self.head, start=len(self.cell)):
            state[index], x = layer(state[index], x, interval_s)
        return state, self.readout(x)[:, 0]
