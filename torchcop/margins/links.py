"""Links from a linear predictor to a mean: the inverse of the map from the free scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcop.numerics.parameters import Constraint, Interval, Positive, Real


@dataclass(frozen=True)
class Link:
    constraint: Constraint
    slope: Callable[[Tensor], Tensor]  # d mean / d predictor, given the mean
    nudge: Callable[[Tensor, Tensor], Tensor]  # moves an average of so much weight off the edge
    pull: float = 0.001  # how far a start draws the data to their average, away from the edge


LOG = Link(
    Positive(),
    slope=lambda mean: mean,
    nudge=lambda mean, weight: torch.where(mean > 0, mean, 0.5 / weight),
)
LOGIT = Link(
    Interval(0.0, 1.0, limit=30.0),
    slope=lambda mean: mean * (1 - mean),
    nudge=lambda mean, weight: (mean * weight + 0.5) / (weight + 1),
)
IDENTITY = Link(
    Real(unit=math.inf), slope=torch.ones_like, nudge=lambda mean, weight: mean, pull=0.0
)
