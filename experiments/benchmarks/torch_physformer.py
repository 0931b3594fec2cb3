"""A plain PyTorch PhysFormer, the baseline of `transformer.py`. It runs in PyTorch's environment.

Given a state dict and a clip, it prints its output and its median times as JSON.
"""

import json
import sys

import numpy as np
import torch
from timing import median_s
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


def main(state_dict: str, clip_file: str, rounds: str) -> None:
    model = PhysFormer().eval()
    model.load_state_dict(torch.load(state_dict, weights_only=True))
    clip = torch.from_numpy(np.load(clip_file)).movedim(-1, 0)[None].contiguous()
    with torch.inference_mode():
        output = model(clip)[0].tolist()
        inference_s = median_s(lambda: model(clip), int(rounds))
    model.train()
    training_s = median_s(lambda: model(clip).square().mean().backward(), int(rounds))
    print(json.dumps({"output": output, "inference_s": inference_s, "training_s": training_s}))


if __name__ == "__main__":
    main(*sys.argv[1:])
