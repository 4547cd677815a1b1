"""Hughes's κ: how far a likelihood is from the information identity J = V."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcop.errors import InputError
from torchcop.inference.verdict import Assessment, assess
from torchcop.likelihoods.derivatives import derivatives
from torchcop.likelihoods.dt import DT
from torchcop.likelihoods.likelihood import Likelihood
from torchcop.likelihoods.registry import likelihood_for
from torchcop.model import CopulaModel, simulate
from torchcop.numerics.devices import map_chunks, resolve_device, rows_per_chunk
from torchcop.numerics.inputs import check_whole


@dataclass(frozen=True)
class Kappa(Assessment):
    """κ̂ and the verdict. Derivatives are on the natural scale, at `theta`."""

    value: Tensor  # ‖J - V‖, Frobenius
    std_error: Tensor  # Monte Carlo
    J: Tensor  # the mean negative Hessian
    V: Tensor  # the mean outer product of the scores, not centred
    mean_score: Tensor
    theta: Tensor
    n_datasets: int


def kappa(
    model: CopulaModel,
    theta: Any,
    n_datasets: int = 10_000,
    seed: int = 0,
    *,
    method: str | Likelihood = "dt",
    chunk_size: int | None = None,
    device: str | torch.device | None = None,
) -> Kappa:
    """κ̂ = ‖Ĵ - V̂‖_F from datasets simulated at θ, with derivatives taken at θ itself."""
    check_whole(n_datasets, "n_datasets", minimum=2)
    theta = model.parse_theta(theta, None if device is None else resolve_device(device)).detach()
    if theta.dim() != 1:
        raise InputError(f"theta has shape {tuple(theta.shape)}: kappa takes one θ at a time.")
    scores, hessians = simulate_derivatives(
        model, theta, n_datasets, seed, method=method, chunk_size=chunk_size
    )
    return summarise(model, theta, scores, hessians)


def simulate_derivatives(
    model: CopulaModel,
    theta: Tensor,
    n_datasets: int,
    seed: int,
    *,
    start: int = 0,
    method: str | Likelihood = "dt",
    chunk_size: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Scores (N, p) and Hessians (N, p, p) at θ of the datasets that `simulate` gives."""
    likelihood = likelihood_for(model, method)
    likelihood.check(model, theta)
    model, numbers = model.to(theta.device), range(start, start + n_datasets)
    if chunk_size is None:
        # Forward mode carries p² tangents, but it pays a high price for each launch.
        cost = model.n_observations * max(1, len(theta) ** 2 // 8)
        chunk_size = rows_per_chunk(cost, theta.device)

    def work(rows: slice) -> tuple[Tensor, ...]:
        y = simulate(model, theta, len(numbers[rows]), seed, start=numbers[rows].start)
        if isinstance(likelihood, DT):
            return _at_shared_theta(likelihood, model, theta, y)
        return derivatives(likelihood, model, theta.expand(len(y), -1), y, 2)[1:]

    scores, hessians = map_chunks(work, n_datasets, check_whole(chunk_size, "chunk_size"))
    return scores, hessians


def _at_shared_theta(
    likelihood: DT, model: CopulaModel, theta: Tensor, y: Tensor
) -> tuple[Tensor, Tensor]:
    """Forward mode differentiates the margin's table once, for all datasets."""

    def score(theta: Tensor) -> tuple[Tensor, Tensor]:
        scores = torch.func.jacfwd(lambda t: likelihood.evaluate(model, t[None], y))(theta)
        return scores, scores

    hessians, scores = torch.func.jacfwd(score, has_aux=True)(theta)
    return scores, hessians


def summarise(model: CopulaModel, theta: Tensor, scores: Tensor, hessians: Tensor) -> Kappa:
    """`hessians` has one for each score, or is the single Hessian (1, p, p) of observed data."""
    products = scores[:, :, None] * scores[:, None, :]
    information, variability = -hessians.mean(0), products.mean(0)
    difference = information - variability
    value = difference.norm()
    # The delta method: each dataset's share of the difference, along its mean direction.
    shares = ((hessians + products) * (difference / value)).sum((1, 2))
    spread = shares.std() if len(shares) > 1 else torch.full_like(value, torch.nan)
    return Kappa(
        **vars(assess(model, theta, scores, information)),
        value=value,
        std_error=spread / math.sqrt(len(scores)),
        J=information,
        V=variability,
        mean_score=scores.mean(0),
        theta=theta,
        n_datasets=len(scores),
    )
