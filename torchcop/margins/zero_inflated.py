"""Counts that are replaced by zero with probability pi. Covariates act on the counts' mean."""

import torch
from torch import Tensor

from torchcop.margins.discrete import DiscreteMargin, Masses
from torchcop.margins.negative_binomial import NegativeBinomial
from torchcop.margins.poisson import Poisson
from torchcop.numerics import normal
from torchcop.numerics.parameters import Interval, Parameter

_PI = Parameter("pi", Interval(0.0, 1.0))
_START_ITERATIONS = 12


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
        """Match the mean, the share of zeros and, for a shape, the second moment."""
        overall = self._mean(self._start_mean(y))
        positive = (y > 0).to(y.dtype).mean(-1, keepdim=True)
        kept = positive.clamp(0.01, 0.98)
        for _ in range(_START_ITERATIONS):
            plain = overall / kept, *self._start_plain_shape(y, overall, kept)
            log_zero = self.plain._log_table(y.new_zeros(1), *(part[..., None] for part in plain))
            kept = (positive / -log_zero.expm1().mean(1)).clamp(0.01, 0.98)
        shapes = self._start_plain_shape(y, overall, kept)
        return torch.cat([self._start_mean(y / kept), *shapes, 1 - kept], dim=-1)

    def _start_plain_shape(self, y: Tensor, overall: Tensor, kept: Tensor) -> list[Tensor]:
        """Columns (B, 1), given the means of y and 1 - pi."""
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

    def _start_plain_shape(self, y: Tensor, overall: Tensor, kept: Tensor) -> list[Tensor]:
        # E{Y(Y - 1)} = overall² (1 + 1 / k) / kept
        level = overall.mean(-1, keepdim=True)
        inverse = kept * (y * (y - 1) / overall).mean(-1, keepdim=True) / level - 1
        return [1 / torch.maximum(inverse, 0.1 * kept / level).clamp(max=100.0)]
