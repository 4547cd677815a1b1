"""Decisions that need a tensor's values on the host. Each call is one synchronisation.

Tensors on the `meta` device have no values, so they take the ordinary branch.
"""

import torch
from torch import Tensor


def any_true(mask: Tensor) -> bool:
    return not mask.is_meta and bool(mask.any())


def largest(values: Tensor, *, default: float) -> float:
    if values.is_meta or values.numel() == 0:
        return default
    return float(values.detach().max())


def split_by(keys: Tensor, *, default: int) -> list[tuple[int, Tensor]]:
    """Each distinct integer of a vector, with the positions that hold it."""
    if keys.is_meta:
        return [(default, torch.arange(len(keys), device=keys.device))]
    ordered, order = keys.sort(stable=True)
    distinct, counts = torch.stack(ordered.unique_consecutive(return_counts=True)).tolist()
    return list(zip(distinct, order.split(counts), strict=True))
