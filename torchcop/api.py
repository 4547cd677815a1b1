"""The public names. Each is kept in every later release, so add few."""

from torchcop.correlations.ar1 import AR1
from torchcop.correlations.exchangeable import Exchangeable
from torchcop.errors import InputError
from torchcop.inference.diagnose import diagnose
from torchcop.inference.fit import Fit, fit
from torchcop.inference.kappa import Kappa, kappa
from torchcop.inference.status import Status
from torchcop.likelihoods.dt import DT
from torchcop.likelihoods.evaluation import log_likelihood, monte_carlo_error
from torchcop.margins.negative_binomial import NegativeBinomial
from torchcop.margins.poisson import Poisson
from torchcop.model import CopulaModel, simulate

__all__ = [
    "AR1",
    "DT",
    "CopulaModel",
    "Exchangeable",
    "Fit",
    "InputError",
    "Kappa",
    "NegativeBinomial",
    "Poisson",
    "Status",
    "diagnose",
    "fit",
    "kappa",
    "log_likelihood",
    "monte_carlo_error",
    "simulate",
]
