"""Correlation structures, one a file."""

from torchcop.correlations.ar1 import AR1
from torchcop.correlations.arma import ARMA
from torchcop.correlations.car import CAR
from torchcop.correlations.correlation import Correlation
from torchcop.correlations.exchangeable import Exchangeable
from torchcop.correlations.independence import Independence
from torchcop.correlations.matern import Matern
from torchcop.correlations.unstructured import Unstructured

CORRELATIONS: dict[str, type[Correlation]] = {
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": AR1,
    "arma": ARMA,
    "unstructured": Unstructured,
    "matern": Matern,
    "car": CAR,
}
