"""Products of a chain of non-negative matrices (B, n, K, K), as a tree of depth log n.

All rows of a chain's first matrix are equal, and its total is the sum of one row of the product.
"""

import torch
from torch import Tensor

# A product this far below its factors may have lost terms to underflow.
_SMALLEST_SCALE = 1e-90
# A tree does K times the arithmetic of a pass along the chain. On a CPU, past this B K³, that
# outweighs the launches that it saves.
_TREE_LIMIT = 20_000
_RESCALE_EVERY = 4


def log_total(matrices: Tensor) -> Tensor:
    """(B,), differentiable; NaN where float64 cannot hold the chain."""
    if _runs_stepwise(matrices):
        return _log_sum(_sweep(matrices)[1])
    return _climb(matrices)[1]


@torch.no_grad()
def messages(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log total, and for each matrix the products before it and after it, up to scale.

    Those are vectors: (B, n, K) each.
    """
    if _runs_stepwise(matrices):
        before, scales = _sweep(matrices)
        return _log_sum(scales), before, _sweep(matrices.mT, backwards=True)[0]
    levels, total = _climb(matrices)
    before = after = matrices.new_ones(len(matrices), 1, matrices.shape[-1])
    for level in reversed(levels):
        left, right = level[:, ::2], level[:, 1::2]
        before, after = before[:, : left.shape[1]], after[:, : left.shape[1]]
        middle_before = _normalise((before[..., None, :] @ left)[..., 0, :])
        middle_after = _normalise((right @ after[..., None])[..., 0])
        before = torch.stack([before, middle_before], dim=2).flatten(1, 2)
        after = torch.stack([middle_after, after], dim=2).flatten(1, 2)
    return total, before[:, : matrices.shape[1]], after[:, : matrices.shape[1]]


def _runs_stepwise(matrices: Tensor) -> bool:
    return matrices.is_cpu and len(matrices) * matrices.shape[-1] ** 3 > _TREE_LIMIT


def _normalise(vectors: Tensor) -> Tensor:
    return vectors / vectors.sum(-1, keepdim=True)


def _log_sum(scales: Tensor) -> Tensor:
    return scales.log().masked_fill(scales < _SMALLEST_SCALE, torch.nan).sum(1)


def _climb(matrices: Tensor) -> tuple[list[Tensor], Tensor]:
    """Multiply neighbours until one matrix is left. Gives each level's factors too."""
    size = matrices.shape[-1]
    identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
    levels, scales = [], []
    while matrices.shape[1] > 1:
        if matrices.shape[1] % 2:
            matrices = torch.cat([matrices, identity.expand(len(matrices), 1, -1, -1)], dim=1)
        levels.append(matrices)
        left, right = matrices.unflatten(1, (-1, 2)).unbind(2)
        matrices = left @ right
        scales.append(matrices.detach().sum((2, 3)))
        matrices = matrices.div_(scales[-1][..., None, None])
    scales.append(matrices[:, :, 0].sum(-1))
    return levels, _log_sum(torch.cat(scales, dim=1))


def _sweep(matrices: Tensor, *, backwards: bool = False) -> tuple[Tensor, Tensor]:
    """The vector that enters each matrix (B, n, K), and the scales divided out on the way."""
    size, step = matrices.shape[-1], -1 if backwards else 1
    vector = matrices.new_full((len(matrices), 1, size), 1 / size)
    vectors, scales = [], []
    for done, matrix in enumerate(matrices.unbind(1)[::step], 1):
        vectors.append(vector)
        vector = torch.bmm(vector, matrix)
        if done % _RESCALE_EVERY == 0 or done == matrices.shape[1]:
            scales.append(vector.sum(-1, keepdim=True))
            vector = vector / scales[-1]
    return torch.cat(vectors[::step], dim=1), torch.cat(scales[::step], dim=1)[..., 0]
