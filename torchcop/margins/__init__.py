"""Marginal laws, one family a file."""

from torchcop.margins.margin import Margin
from torchcop.margins.negative_binomial import NegativeBinomial
from torchcop.margins.poisson import Poisson

MARGINS: dict[str, type[Margin]] = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
}
