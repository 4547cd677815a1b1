"""Gauss-Legendre rules, and the sizes in which adaptive rules come."""

import functools

import numpy as np
import torch
from torch import Tensor

_rule = functools.cache(np.polynomial.legendre.leggauss)


def legendre(n_nodes: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = _rule(n_nodes)
    rule = torch.from_numpy(np.stack([(nodes + 1) / 2, weights / 2])).to(device, non_blocking=True)
    return rule[0], rule[1]


def round_up_size(needed: Tensor, *, per_octave: int) -> Tensor:
    """The next size on a ladder with so many rungs to each doubling, so a batch needs few rules."""
    needed = needed.clamp(min=per_octave)
    rung = torch.exp2(torch.log2(needed / per_octave).floor())
    return ((needed / rung).ceil() * rung).long()
