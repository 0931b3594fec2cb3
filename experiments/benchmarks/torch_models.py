"""Plain PyTorch models, the baselines of `models.py`. It runs in PyTorch's environment.

It takes a model's name, its exported state dict and a batch of clips. Each line of its input asks
for the first clip's "output", or one timing of "inference" or "training", and is answered in JSON.
The layers are those that the authors' code uses.
"""

import json
import sys
from collections import OrderedDict

import numpy as np
import torch
from timing import timed
from torch import Tensor, nn

WIDTH, FEED_FORWARD, HEADS, THETA, DROPOUT = 96, 144, 4, 0.7, 0.1


def normed(conv: nn.Conv3d, *after: nn.Module) -> nn.Sequential:
    return nn.Sequential(conv, nn.BatchNorm3d(conv.out_channels), *after)


class Tdc(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv, self.out_channels = nn.Conv3d(WIDTH, WIDTH, 3, padding=1, bias=False), WIDTH

    def forward(self, x: Tensor) -> Tensor:
        outer = self.conv.weight[:, :, ::2].sum(dim=(2, 3, 4), keepdim=True)
        return self.conv(x) - THETA * nn.functional.conv3d(x, outer)


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(WIDTH, 1e-6), nn.LayerNorm(WIDTH, 1e-6)
        value = nn.Sequential(nn.Conv3d(WIDTH, WIDTH, 1, bias=False))
        self.attn = nn.ModuleDict(
            {"proj_q": normed(Tdc()), "proj_k": normed(Tdc()), "proj_v": value}
        )
        self.proj, self.drop = nn.Linear(WIDTH, WIDTH), nn.Dropout(DROPOUT)
        mix = nn.Conv3d(FEED_FORWARD, FEED_FORWARD, 3, padding=1, groups=FEED_FORWARD, bias=False)
        self.pwff = nn.Sequential()
        self.pwff.fc1 = normed(nn.Conv3d(WIDTH, FEED_FORWARD, 1, bias=False), nn.ELU())
        self.pwff.STConv = normed(mix, nn.ELU())
        self.pwff.fc2 = normed(nn.Conv3d(FEED_FORWARD, WIDTH, 1, bias=False))

    def forward(self, x: Tensor) -> Tensor:
        """On tokens of shape (batch, time, height, width, channel)."""
        video = self.norm1(x).movedim(-1, 1)
        query, key, value = (
            project(video).reshape(len(x), HEADS, WIDTH // HEADS, -1).transpose(2, 3)
            for project in self.attn.values()
        )
        mixed = self.drop((query @ key.transpose(2, 3) / 2).softmax(-1)) @ value
        x = x + self.drop(self.proj(mixed.transpose(1, 2).reshape(x.shape)))
        return x + self.drop(self.pwff(self.norm2(x).movedim(-1, 1)).movedim(1, -1))


class PhysFormer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        stem = [(3, WIDTH // 4, (1, 5, 5)), (WIDTH // 4, WIDTH // 2, 3), (WIDTH // 2, WIDTH, 3)]
        for index, sizes in enumerate(stem):
            layer = normed(
                nn.Conv3d(*sizes, padding="same"), nn.ReLU(True), nn.MaxPool3d((1, 2, 2))
            )
            self.add_module(f"Stem{index}", layer)
        self.patch_embedding = nn.Conv3d(WIDTH, WIDTH, 4, stride=4)
        for stage in (1, 2, 3):
            blocks = nn.Sequential(*(Block() for _ in range(4)))
            self.add_module(f"transformer{stage}", nn.ModuleDict({"blocks": blocks}))
        for name, features in (("upsample", WIDTH), ("upsample2", WIDTH // 2)):
            layer = normed(nn.Conv3d(WIDTH, features, (3, 1, 1), padding="same"), nn.ELU())
            self.add_module(name, nn.Sequential(nn.Upsample(scale_factor=(2, 1, 1)), *layer))
        self.ConvBlockLast = nn.Conv1d(WIDTH // 2, 1, 1)

    def forward(self, clip: Tensor) -> Tensor:
        x = self.patch_embedding(self.Stem2(self.Stem1(self.Stem0((255 * clip - 127.5) / 128))))
        x = x.movedim(1, -1)
        for stage in (self.transformer1, self.transformer2, self.transformer3):
            x = stage["blocks"](x)
        x = self.upsample2(self.upsample(x.movedim(-1, 1)))
        return self.ConvBlockLast(x.mean(dim=(3, 4)))[:, 0]


def named(**layers: nn.Module) -> nn.Sequential:
    return nn.Sequential(OrderedDict(layers))


class PhysNet(nn.Sequential):
    def __init__(self) -> None:
        super().__init__()
        space, both = (1, 2, 2), (2, 2, 2)
        widths = (3, 16, 32, *[64] * 7)
        for index, pool in enumerate((space, None, both, None, both, None, space, None, None)):
            kernel_size = 3 if index else (1, 5, 5)
            conv = nn.Conv3d(widths[index], widths[index + 1], kernel_size, padding="same")
            norm = nn.BatchNorm3d(conv.out_channels, 1e-3)
            last = nn.MaxPool3d(pool) if pool else nn.Identity()
            block = named(conv=conv, norm=norm, relu=nn.ReLU(True), pool=last)
            self.add_module(f"encode_{index}", block)
        for index in range(2):
            conv = nn.ConvTranspose3d(64, 64, (4, 1, 1), (2, 1, 1), (1, 0, 0))
            block = named(conv=conv, norm=nn.BatchNorm3d(64, 1e-3), elu=nn.ELU())
            self.add_module(f"decode_{index}", block)
        self.mean = nn.Sequential(nn.AdaptiveAvgPool3d((None, 1, 1)), nn.Flatten(2))
        self.readout = nn.Conv1d(64, 1, 1)

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """The export holds each transposed convolution as the plain one that it equals."""
        for key in ("decode_0.conv.weight", "decode_1.conv.weight"):
            state[key] = state[key].transpose(0, 1).flip(2)
        super().load_state_dict(state)

    def forward(self, clip: Tensor) -> Tensor:
        wave = super().forward(clip)[:, 0]
        return wave - wave.mean(1, keepdim=True)


class Factorization(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.narrow = nn.Conv3d(16, 8, 1)
        self.mix, self.widen = nn.Conv3d(8, 8, 1, bias=False), nn.Conv3d(8, 16, 1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        def updated(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
            return right * (matrix.mT @ left) / (right * (left.mT @ left) + 1e-6)

        positive = x - x.min()
        narrow = self.narrow(positive).relu()
        matrix = narrow.reshape(len(x), x.shape[2], -1)
        left = torch.full_like(matrix[..., :1], x.shape[2] ** -0.5)
        right = torch.ones_like(matrix.mT[..., :1])
        with torch.no_grad():
            for _ in range(4):
                right = updated(matrix, left, right)
                left = updated(matrix.mT, right, left)
        simple = (left @ updated(matrix, left, right).mT).reshape(narrow.shape)
        weights = self.widen(self.mix(simple).relu())
        return x + nn.functional.instance_norm((positive + 1) * (weights - weights.min() + 1))


class FactorizePhys(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        widths = (3, 8, 12, 12, 12, 16, 16, 16, 16, 16, 12, 8)
        for index in range(11):
            stride, padding = (1, 2, 2) if index in (1, 4) else 1, (1, 0, 0) if index else 1
            conv = nn.Conv3d(widths[index], widths[index + 1], 3, stride, padding, bias=False)
            unit = named(conv=conv, tanh=nn.Tanh(), norm=nn.InstanceNorm3d(conv.out_channels))
            if index % 3 == 2:
                unit.append(nn.Dropout3d(DROPOUT))
            self.add_module(f"unit_{index}", unit)
        self.attention = Factorization()
        self.readout = nn.Conv3d(8, 1, 3, padding=(1, 0, 0), bias=False)

    def forward(self, clip: Tensor) -> Tensor:
        x = nn.functional.instance_norm(torch.diff(255 * clip, dim=2, append=255 * clip[:, :, -1:]))
        for index in range(11):
            if index == 9 and self.training:
                x = self.attention(x)
            x = self.get_submodule(f"unit_{index}")(x)
        return self.readout(x).mean(dim=(1, 3, 4))


MODELS: dict[str, type[nn.Module]] = {
    "physformer": PhysFormer,
    "physnet": PhysNet,
    "factorizephys": FactorizePhys,
}


def main(name: str, state_dict: str, clips_file: str) -> None:
    model, learner = MODELS[name]().eval(), MODELS[name]().train()
    for each in (model, learner):
        each.load_state_dict(torch.load(state_dict, weights_only=True))
    clips = torch.from_numpy(np.load(clips_file)).movedim(-1, 1).contiguous()
    optimizer = torch.optim.Adam(learner.parameters(), 1e-4)

    @torch.inference_mode()
    def inference() -> Tensor:
        return model(clips)

    def training() -> None:
        optimizer.zero_grad()
        learner(clips).square().mean().backward()
        optimizer.step()

    for request in map(str.strip, sys.stdin):
        work = training if request == "training" else inference
        answer = inference()[0].tolist() if request == "output" else timed(work, 1)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
