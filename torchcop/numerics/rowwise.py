"""Lets torch.func transform a batched function whose code branches on values.

`vmap` cannot trace a choice of table length or of quadrature nodes. Here it never has to: a
mapped axis is folded into the batch, and each derivative is the same kind of function again.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

# (x (B, p), data (B, n), order) to each row's derivative of that order in x: (B, p, ..., p)
Derivative = Callable[[Tensor, Tensor, int], Tensor]


def apply_rowwise(derivative: Derivative, x: Tensor, data: Tensor) -> Tensor:
    """derivative(x, data, 0), as a function that autograd and torch.func can work through."""
    return _Rowwise.apply(x, data, derivative, 0)


class _Rowwise(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, data: Tensor, derivative: Derivative, order: int) -> Tensor:
        return derivative(x.detach(), data.detach(), order)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, data, ctx.derivative, ctx.order = inputs
        ctx.save_for_backward(x, data)
        ctx.save_for_forward(x, data)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None, None, None]:
        x, data = ctx.saved_tensors
        terms = cotangents[0][..., None] * _Rowwise.apply(x, data, ctx.derivative, ctx.order + 1)
        return terms.flatten(1, -2).sum(1) if ctx.order else terms, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        # torch turns forward mode off in here, which would make jacfwd(jacfwd(f)) silently zero.
        with forward_ad._set_fwd_grad_enabled(True):
            x, data = (forward_ad.unpack_dual(saved).primal for saved in ctx.saved_tensors)
            tangent = tangents[0][(slice(None), *[None] * ctx.order)]
            return (_Rowwise.apply(x, data, ctx.derivative, ctx.order + 1) * tangent).sum(-1)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        x, data = (
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(inputs[:2], in_dims, strict=False)
        )
        folded = _Rowwise.apply(x.flatten(0, 1), data.flatten(0, 1), *inputs[2:])
        return folded.unflatten(0, x.shape[:2]), 0
