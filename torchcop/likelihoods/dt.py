"""The distributional transform."""

from dataclasses import dataclass

from torch import Tensor

from torchcop.likelihoods.likelihood import Likelihood
from torchcop.model import CopulaModel


@dataclass(frozen=True)
class DT(Likelihood):
    """ℓ = -½ log |Ω| - ½ z′(Ω⁻¹ - I)z + Σ log f(y_i), z_i = Φ⁻¹[{F(y_i - 1) + F(y_i)} / 2].

    `evaluate` also takes one θ (1, p) for all datasets, and works under forward-mode transforms.
    """

    name = "dt"
    tolerance = 1e-10

    def evaluate(self, model: CopulaModel, theta: Tensor, y: Tensor) -> Tensor:
        dependence, marginal = model.split(theta)
        z, log_mass = model.margin.scores(marginal, y)
        return model.correlation.log_copula(dependence, z[..., None]).sum((1, 2)) + log_mass.sum(1)


@dataclass(frozen=True)
class Density(DT):
    """A continuous cdf has no jumps, so the same formula is the true likelihood."""

    name = "exact"
