"""The sequential importance sampler of Geweke, Hajivassiliou and Keane."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchcop.correlations.factor import Factor
from torchcop.correlations.schedule import Schedule
from torchcop.errors import InputError
from torchcop.likelihoods.likelihood import Likelihood
from torchcop.likelihoods.sobol import scrambled_sobol
from torchcop.likelihoods.tilting import minimax_shifts
from torchcop.margins.discrete import DiscreteMargin
from torchcop.model import CopulaModel
from torchcop.numerics import host, normal, streams
from torchcop.numerics.devices import rows_per_chunk
from torchcop.numerics.inputs import check_whole

N_REPLICATES = 8
MAX_DRAWN = 2**24  # observations × draws of one dataset, all of which its gradient keeps


@dataclass(frozen=True)
class GHK(Likelihood):
    """L = P(each Z_i lies in its count's interval), by drawing each in turn within its interval.

    The draws are scrambled Sobol points, fixed by `seed` and the same for every dataset, in 8
    independent replicates; `n_draws` is rounded up to a multiple of 8.
    """

    n_draws: int = 1024
    seed: int = 0

    name = "ghk"

    def __post_init__(self) -> None:
        check_whole(self.n_draws, "n_draws", minimum=N_REPLICATES)
        streams.check_seed(self.seed)

    def evaluate(self, model: CopulaModel, theta: Tensor, y: Tensor) -> Tensor:
        return _log_mean(self._log_weights(model, theta, y, order=3)).sum(1)

    def evaluate_first_order(self, model: CopulaModel, theta: Tensor, y: Tensor) -> Tensor:
        return _log_mean(self._log_weights(model, theta, y, order=1)).sum(1)

    def std_error(self, model: CopulaModel, theta: Tensor, y: Tensor) -> Tensor:
        log_weights = self._log_weights(model, theta, y, order=1)
        replicates = _log_mean(log_weights.unflatten(-1, (N_REPLICATES, -1)))
        return (replicates.var(-1).sum(1) / N_REPLICATES).sqrt()

    def check(self, model: CopulaModel, theta: Tensor | None = None) -> None:
        n = model.n_observations
        if n * self.n_draws > MAX_DRAWN:
            raise InputError(
                f"ghk is limited to {MAX_DRAWN:,} observations × draws, and this is {n:,} × "
                f"{self.n_draws:,}. Use fewer draws, as in GHK(n_draws=128), or exact or dt."
            )

    def rows_per_chunk(self, model: CopulaModel, device: torch.device) -> int:
        return rows_per_chunk(max(model.cost, model.n_observations * self.n_draws // 8), device)

    def _log_weights(self, model: CopulaModel, theta: Tensor, y: Tensor, *, order: int) -> Tensor:
        """(B, n_blocks, S), with derivatives up to `order`."""
        margin, correlation, (dependence, marginal) = (
            model.margin,
            model.correlation,
            model.split(theta),
        )
        assert isinstance(margin, DiscreteMargin)
        lower, upper = margin.bounds(marginal, y)
        factor, schedule = correlation.factor(dependence), correlation.schedule
        shift = minimax_shifts(partial(correlation.factor, dependence), factor, lower, upper, order)
        n_points = -(-self.n_draws // N_REPLICATES)
        uniforms = scrambled_sobol(
            self.seed, tuple(schedule.widths), N_REPLICATES, n_points, y.device
        )
        sample = partial(_sample, schedule, factor, lower, upper, shift, uniforms)
        log_weights, lowest = sample(deep=False)
        if host.any_true(lowest):
            log_weights, _ = sample(deep=True)
        return log_weights


def _sample(
    schedule: Schedule,
    factor: Factor,
    lower: Tensor,
    upper: Tensor,
    shift: Tensor,
    uniforms: tuple[Tensor, ...],
    *,
    deep: bool,
) -> tuple[Tensor, Tensor]:
    precision = factor.scale.reciprocal().expand_as(shift)
    columns = (
        lower * precision - shift,
        upper * precision - shift,
        precision,
        shift,
        shift.square() / 2,
    )
    steps = zip(
        *(schedule.to_steps(x[..., None]) for x in columns),
        uniforms,
        [*schedule.widths[1:], 0],
        strict=True,
    )
    walk, finished, running, too_deep = factor.walk(), [], 0, False
    for low, high, slope, mu, constant, u, onward in steps:
        offset = walk.mean * slope
        draw, log_mass = normal.truncated_quantile(low - offset, high - offset, u, deep=deep)
        too_deep = too_deep | (log_mass < normal.SHALLOW_LOG_PROBABILITY).any()
        running = running + torch.addcmul(log_mass - constant, mu, draw, value=-1)
        white = draw + mu
        if onward < len(u):
            finished.append(running[:, onward:])
            running, white = running[:, :onward], white[:, :onward]
        if onward:
            walk.advance(white)
    return torch.cat(finished, dim=1), too_deep


def _log_mean(log_values: Tensor) -> Tensor:
    return log_values.logsumexp(-1) - math.log(log_values.shape[-1])
