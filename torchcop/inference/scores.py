"""Scores and Hessians of many simulated datasets at one θ."""

import torch
from torch import Tensor

from torchcop.correlations.exchangeable import Exchangeable
from torchcop.likelihoods.derivatives import derivatives
from torchcop.likelihoods.dt import DT
from torchcop.likelihoods.likelihood import Likelihood
from torchcop.likelihoods.registry import likelihood_for
from torchcop.model import CopulaModel, simulate
from torchcop.numerics import host
from torchcop.numerics.devices import map_chunks, rows_per_chunk
from torchcop.numerics.inputs import check_whole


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
    block = _repeated_block(model, theta.device) if isinstance(likelihood, DT) else None
    model, numbers = model.to(theta.device), range(start, start + n_datasets)
    # Forward mode carries p² tangents, but it pays a high price for each launch.
    forward = rows_per_chunk(model.n_observations * max(1, len(theta) ** 2 // 8), theta.device)
    if chunk_size is None:
        chunk_size = 4 * forward if block else forward

    def work(rows: slice) -> tuple[Tensor, ...]:
        y = simulate(model, theta, len(numbers[rows]), seed, start=numbers[rows].start)
        if block and (found := _by_distinct_blocks(model, block, theta, y)):
            return found
        if isinstance(likelihood, DT):
            return map_chunks(lambda part: _in_forward_mode(model, theta, y[part]), len(y), forward)
        return derivatives(likelihood, model, theta.expand(len(y), -1), y, 2)[1:]

    scores, hessians = map_chunks(work, n_datasets, check_whole(chunk_size, "chunk_size"))
    return scores, hessians


def _in_forward_mode(model: CopulaModel, theta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Differentiates the margin's table once, for all datasets."""

    def score(theta: Tensor) -> tuple[Tensor, Tensor]:
        scores = torch.func.jacfwd(lambda t: DT().evaluate(model, t[None], y))(theta)
        return scores, scores

    hessians, scores = torch.func.jacfwd(score, has_aux=True)(theta)
    return scores, hessians


def _repeated_block(model: CopulaModel, device: torch.device) -> CopulaModel | None:
    """The model of one block, if a dataset is several independent copies of it."""
    structure = model.correlation
    if not (isinstance(structure, Exchangeable) and structure.n_blocks > 1):
        return None
    alike = structure.n_blocks * structure.largest_block == structure.n_observations
    if device.type == "meta" or not (alike and model.margin.discrete and model.margin.shares_mean):
        return None
    return model.subset((structure.blocks == 0).nonzero()[:, 0]).to(device)


def _by_distinct_blocks(
    model: CopulaModel, block: CopulaModel, theta: Tensor, y: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Small blocks of small counts take few values: differentiate each once, and add them up."""
    size, base = block.n_observations, int(host.largest(y, default=0) + 1)
    if base**size > 4 * y.numel():
        return None
    order = model.correlation.blocks.argsort(stable=True)
    if host.any_true(order.diff() != 1):
        y = y.index_select(1, order)
    places = base ** torch.arange(size, device=y.device)
    codes = (y.view(-1, size) @ places.to(y.dtype)).long()
    occurs = codes.new_zeros(base**size).index_fill_(0, codes, 1)
    distinct = (occurs.nonzero() // places % base).to(y.dtype)

    def differentiate(rows: slice) -> tuple[Tensor, Tensor]:
        def total_score(thetas: Tensor) -> tuple[Tensor, Tensor]:
            scores = torch.func.grad(lambda t: DT().evaluate(block, t, distinct[rows]).sum())(
                thetas
            )
            return scores.sum(0), scores

        # Each block has its own copy of θ, so derivatives of a sum are the blocks' own.
        thetas = theta.expand(len(distinct[rows]), -1)
        hessians, scores = torch.func.jacrev(total_score, has_aux=True)(thetas)
        return scores, hessians.transpose(0, 1).flatten(1)

    table = torch.cat(map_chunks(differentiate, len(distinct), rows_per_chunk(base, y.device)), 1)
    rows = (occurs.cumsum(0) - 1).index_select(0, codes)
    totals = table.index_select(0, rows).view(len(y), -1, table.shape[1]).sum(1)
    return totals[:, : len(theta)], totals[:, len(theta) :].unflatten(1, (len(theta), -1))
