"""Generated pictures of digits, so that the demo needs no download."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

SIDE = 12
CLASSES = 10
_FONT = """
###  .#.  ###  ###  #.#  ###  ###  ###  ###  ###
#.#  ##.  ..#  ..#  #.#  #..  #..  ..#  #.#  #.#
#.#  .#.  ###  ###  ###  ###  ###  ..#  ###  ###
#.#  .#.  #..  ..#  ..#  ..#  #.#  ..#  #.#  ..#
###  ###  ###  ###  ..#  ###  ###  ..#  ###  ###
"""


def digits(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return a row of pixels and a label for each digit. Each is moved, stretched and turned at random, with noise."""
    ink = [[[float(mark == "#") for mark in glyph] for glyph in line.split()] for line in _FONT.strip().splitlines()]
    glyphs = F.pad(torch.tensor(ink).transpose(0, 1), (3, 3, 2, 2)).unsqueeze(1)
    labels = torch.randint(CLASSES, (count,), generator=generator)
    distortions = 0.75 * torch.eye(2, 3) + 0.08 * torch.randn(count, 2, 3, generator=generator)
    grid = F.affine_grid(distortions, [count, 1, SIDE, SIDE], align_corners=False)
    pixels = F.grid_sample(glyphs[labels], grid, align_corners=False).flatten(1)
    return pixels + 0.1 * torch.randn(pixels.shape, generator=generator), labels


def with_wrong_labels(labels: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Return a copy in which ``count`` labels, taken at random, name another class."""
    places = torch.randperm(len(labels), generator=generator)[:count]
    changed = labels.clone()
    changed[places] = (labels[places] + torch.randint(1, CLASSES, (count,), generator=generator)) % CLASSES
    return changed
