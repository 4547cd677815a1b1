"""Counts that are replaced by zero with probability pi. Covariates act on the counts' mean."""

import torch
from torch import Tensor

from torchcop.margins.discrete import DiscreteMargin, Masses
from torchcop.margins.negative_binomial import NegativeBinomial
from torchcop.margins.poisson import Poisson
from torchcop.numerics import normal
from torchcop.numerics.parameters import Interval, Parameter

_PI = Parameter("pi", Interval(0.0, 1.0))
_START_ITERATIONS = 6
_FIRST_SHARE = 0.1  # of a zero, the part that is put down to the plain law
_LEAST_SHARE = 1e-12  # so that a group of zeros still has a mean


class _ZeroInflated(DiscreteMargin):
    """The law of `plain`, whose parameters come first, mixed with a point mass at zero."""

    plain: DiscreteMargin

    def _log_table(self, counts: Tensor, *local: Tensor) -> Tensor:
        *plain, pi = local
        log_at = self.plain._log_table(counts, *plain) + torch.log1p(-pi)
        return torch.cat([normal.log_add(log_at[..., :1], pi.log()), log_at[..., 1:]], dim=-1)

    def _log_masses(self, y: Tensor, *local: Tensor) -> Masses:
        *plain, pi = local
        log_kept, log_pi = torch.log1p(-pi), pi.log()
        below, at, above = (mass + log_kept for mass in self.plain._log_masses(y, *plain))
        return (
            torch.where(y > 0, normal.log_add(below, log_pi), normal.LOG_ZERO),
            torch.where(y > 0, at, normal.log_add(at, log_pi)),
            above,
        )

    def start(self, y: Tensor) -> Tensor:
        """A few steps of EM with moment updates, from the guess that most zeros are extra."""
        zero = y == 0
        shares = torch.where(zero, y.new_full((), _FIRST_SHARE), 1.0)
        for _ in range(_START_ITERATIONS):
            coefficients = self._start_mean(y, shares)
            mean = self._mean(coefficients)
            shapes = self._start_plain_shape(y, mean, shares)
            local = (part[..., None] for part in (mean, *shapes))
            plain_zero = self.plain._log_table(y.new_zeros(1), *local)[..., 0].exp()
            kept = (~zero).sum(-1, keepdim=True) / (1 - plain_zero).expand_as(y).sum(-1, True)
            pi = (1 - kept).clamp(0.02, 0.98)
            shares = torch.where(zero, 1 - pi / (pi + (1 - pi) * plain_zero), 1.0)
            shares = shares.clamp(min=_LEAST_SHARE)
        return torch.cat([coefficients, *shapes, pi], dim=-1)

    def _start_plain_shape(self, y: Tensor, mean: Tensor, shares: Tensor) -> list[Tensor]:
        """Columns (B, 1), given how much of each observation belongs to the plain law."""
        return []


class ZeroInflatedPoisson(_ZeroInflated):
    """Zero with probability pi, else Poisson with mean lam."""

    plain = Poisson()
    mean_name = plain.mean_name
    shape_parameters = (_PI,)


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """Zero with probability pi, else negative binomial with mean mu and shape k."""

    plain = NegativeBinomial()
    mean_name = plain.mean_name
    shape_parameters = (*plain.shape_parameters, _PI)

    def _start_plain_shape(self, y: Tensor, mean: Tensor, shares: Tensor) -> list[Tensor]:
        weights = shares / shares.sum(-1, keepdim=True)
        excess = (weights * (y - mean).square() / mean).sum(-1, keepdim=True) - 1
        return [(weights * mean).sum(-1, keepdim=True) / excess.clamp(min=0.1)]
