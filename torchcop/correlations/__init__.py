"""Correlation structures, one a file."""

from torchcop.correlations.ar1 import AR1
from torchcop.correlations.correlation import Correlation
from torchcop.correlations.exchangeable import Exchangeable

CORRELATIONS: dict[str, type[Correlation]] = {
    "exchangeable": Exchangeable,
    "ar1": AR1,
}
