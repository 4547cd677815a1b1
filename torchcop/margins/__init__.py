"""Marginal laws, one family a file."""

from torchcop.margins.beta_binomial import BetaBinomial
from torchcop.margins.binomial import Binomial
from torchcop.margins.gamma import Gamma
from torchcop.margins.gaussian import Gaussian
from torchcop.margins.margin import Margin
from torchcop.margins.negative_binomial import NegativeBinomial
from torchcop.margins.poisson import Poisson
from torchcop.margins.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

MARGINS: dict[str, type[Margin]] = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "binomial": Binomial,
    "betabinomial": BetaBinomial,
    "zip": ZeroInflatedPoisson,
    "zinb": ZeroInflatedNegativeBinomial,
    "gaussian": Gaussian,
    "gamma": Gamma,
}
