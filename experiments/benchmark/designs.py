"""The paper's two models at the paper's parameters, and the settings every job shares."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

import torchcop as tc
from experiments.benchmark.scipy_loop import GROUP_SIZE
from experiments.benchmark.timing import Result, timed

SEED = 0


@dataclass(frozen=True)
class Settings:
    device: torch.device
    fraction: float = 1.0

    def size(self, full: int, least: int = 1) -> int:
        return max(least, round(full * self.fraction))

    def timed(self, work: Callable[[], Result]) -> tuple[float, Result]:
        """Short work is repeated for a second, or for a trial's share of one."""
        return timed(work, self.device, patience=self.fraction)


@dataclass(frozen=True)
class Design:
    key: str
    title: str
    model: "tc.CopulaModel"
    theta: tuple[float, ...]

    def simulate(self, n_datasets: int, device: torch.device) -> torch.Tensor:
        return tc.simulate(self.model, self.theta, n_datasets, SEED, device=device)


def anova() -> Design:
    groups = [i // GROUP_SIZE for i in range(20 * GROUP_SIZE)]
    model = tc.CopulaModel(tc.Poisson(), tc.Exchangeable(groups))
    return Design("anova", "ANOVA-Poisson", model, (0.7, 3.0))


def series(length: int = 200) -> Design:
    model = tc.CopulaModel(tc.NegativeBinomial(), tc.AR1(range(length)))
    return Design("series", "AR(1)-NB", model, (0.6, 12.0, 7.0))
