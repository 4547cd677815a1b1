"""Minimax tilting: shifts that steer each of GHK's draws toward the intervals still to come.

With Z = Le, shifting the mean of e by μ gives the log weight Σ μ²/2 - μe + log P(interval). The
best μ is at that sum's saddle point in (e, μ). There z = Ωg, and each z_i is the mean of
N(c_i, L_ii²) within its interval, for c_i = z_i - L_ii² g_i. A Newton step in c is one solve with
Ω plus a diagonal, which each structure does in its own way.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcop.correlations.factor import Factor
from torchcop.numerics import host, normal

_MAX_ITERATIONS = 60
_FULL_STEPS = 15  # after these, half steps break a cycle
_TOLERANCE = 1e-5  # on the last step, whose square is the error left
_NO_LIMIT = 12.0  # an end so many standard deviations out cuts off nothing


def minimax_shifts(
    factorise: Callable[[Tensor], Factor], factor: Factor, lower: Tensor, upper: Tensor, order: int
) -> Tensor:
    """μ for the intervals (B, n), with derivatives up to `order`.

    `factor` is that of Ω, and `factorise(noise)` that of Ω + diag(noise). Any μ leaves GHK
    unbiased, so a search that ends early costs only precision.
    """
    scale = factor.scale

    def newton(centre: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = _truncated_moments((lower - centre) / scale, (upper - centre) / scale)
        z, g = centre + scale * mean, mean / scale
        noise = scale.square() * variance / (1 - variance)
        solved = factorise(noise).solve(z + noise * g)
        return z + noise * (g - solved) - scale.square() * solved, solved

    with torch.no_grad():
        centre = torch.zeros_like(lower)
        searching = torch.ones_like(lower[:, :1], dtype=torch.bool)
        for iteration in range(_MAX_ITERATIONS):
            step = newton(centre)[0] - centre
            centre = centre + torch.where(searching, step, 0.0) / (1 + (iteration >= _FULL_STEPS))
            moves = step.abs() > _TOLERANCE * (scale + 0.01 * centre.abs())
            searching = searching & moves.any(1, keepdim=True)
            if not host.any_true(searching):
                break
    # From the solution, k steps on the tape have its first 2^k - 1 derivatives.
    for _ in range(max(1, order).bit_length()):
        centre, g = newton(centre)
    z = centre + scale.square() * g
    return factor.whiten(z[..., None])[..., 0] - scale * g


def _truncated_moments(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a standard normal within an interval, however far out."""
    mirrored = lower + upper > 0
    far, near = torch.where(mirrored, -upper, lower), torch.where(mirrored, -lower, upper)
    near = near.clamp(max=_NO_LIMIT)
    width = torch.minimum(near - far, 2 * _NO_LIMIT + near.detach())
    width = torch.where(near < 0, (near - far).clamp(max=_NO_LIMIT), width)
    far = near - width
    log_ratio = 0.5 * width * (near + far)  # of the density at the far end to that at the near
    ratio = log_ratio.exp()
    tails = torch.special.erfcx(torch.stack([near, far]) * (-1 / normal.SQRT2))
    density = math.sqrt(2 / math.pi) / (tails[0] - ratio * tails[1])
    mean = density * torch.expm1(log_ratio)
    variance = 1 + mean * (near - mean) - width * ratio * density
    # Rounding swamps the variance of a narrow or remote interval, where these bounds are tight.
    narrow, remote = width < 1e-3, near < -1e3
    mean = torch.where(narrow & ~remote, (near - width / 2) * (1 - width.square() / 12), mean)
    bound = torch.minimum(width.square() / 12, near.clamp(max=-1).square().reciprocal())
    variance = torch.where(narrow | remote, bound, variance).clamp(0, 1 - 1e-9)
    return torch.where(mirrored, -mean, mean), variance
