"""Recurrences along a series in a logarithmic number of launches and linear work."""

import torch
from torch import Tensor


def linear_recurrence(factor: Tensor, term: Tensor) -> Tensor:
    """x_t = factor_t x_{t-1} + term_t along the last axis, from x_{-1} = 0."""
    n = term.shape[-1]
    if n == 1:
        return term
    if n % 2:
        factor, term = (torch.nn.functional.pad(x, (0, 1)) for x in (factor, term))
    even_factor, odd_factor = factor[..., ::2], factor[..., 1::2]
    even_term, odd_term = term[..., ::2], term[..., 1::2]
    odd = linear_recurrence(
        odd_factor * even_factor, torch.addcmul(odd_term, odd_factor, even_term)
    )
    even = torch.addcmul(even_term, even_factor, torch.nn.functional.pad(odd[..., :-1], (1, 0)))
    return torch.stack([even, odd], dim=-1).flatten(-2)[..., :n]
