"""The Gaussian margin."""

import torch
from torch import Tensor

from torchcop.margins.links import IDENTITY
from torchcop.margins.margin import Margin
from torchcop.numerics import normal
from torchcop.numerics.inputs import refuse
from torchcop.numerics.parameters import Parameter, Positive


class Gaussian(Margin):
    """Mean mu and standard deviation sigma, which make the model a multivariate normal."""

    discrete = False
    mean_name = "mu"
    link = IDENTITY
    shape_parameters = (Parameter("sigma", Positive()),)

    def check(self, y: Tensor) -> None:
        refuse(y.isinf(), y, "y", "it must be a finite number, or NaN if missing")

    def scores(self, theta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        mu, sigma = self.local(theta)
        z = (y - mu) / sigma
        return z, normal.log_density(z) - sigma.log()

    def quantile(self, theta: Tensor, z: Tensor) -> Tensor:
        mu, sigma = self.local(theta)
        return torch.addcmul(mu, sigma, z)

    def _start_shape(self, y: Tensor, mean: Tensor) -> list[Tensor]:
        sigma = (y - mean).square().mean(-1).sqrt()
        return [torch.where(sigma > 0, sigma, 1.0)]
