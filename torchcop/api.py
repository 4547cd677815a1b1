"""The public names. Each is kept in every later release, so add few."""

from torchcop.correlations.ar1 import AR1
from torchcop.correlations.arma import ARMA
from torchcop.correlations.car import CAR
from torchcop.correlations.exchangeable import Exchangeable
from torchcop.correlations.independence import Independence
from torchcop.correlations.matern import Matern
from torchcop.correlations.unstructured import Unstructured
from torchcop.errors import InputError
from torchcop.hierarchical import simulate_hierarchical
from torchcop.inference.diagnose import diagnose
from torchcop.inference.enumeration import exact_kappa
from torchcop.inference.fit import Fit, fit
from torchcop.inference.kappa import Kappa, kappa
from torchcop.inference.posterior import posterior
from torchcop.inference.posterior_result import Posterior, PosteriorStatus
from torchcop.inference.status import Status
from torchcop.likelihoods.ce import CE
from torchcop.likelihoods.dt import DT
from torchcop.likelihoods.evaluation import log_likelihood, monte_carlo_error
from torchcop.likelihoods.exact import Exact
from torchcop.likelihoods.ghk import GHK
from torchcop.likelihoods.inclusion_exclusion import InclusionExclusion
from torchcop.margins.beta_binomial import BetaBinomial
from torchcop.margins.binomial import Binomial
from torchcop.margins.gamma import Gamma
from torchcop.margins.gaussian import Gaussian
from torchcop.margins.negative_binomial import NegativeBinomial
from torchcop.margins.poisson import Poisson
from torchcop.margins.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from torchcop.model import CopulaModel, simulate
from torchcop.transform import distributional_transform, quantile_residuals

__all__ = [
    "AR1",
    "ARMA",
    "CAR",
    "CE",
    "DT",
    "GHK",
    "BetaBinomial",
    "Binomial",
    "CopulaModel",
    "Exact",
    "Exchangeable",
    "Fit",
    "Gamma",
    "Gaussian",
    "InclusionExclusion",
    "Independence",
    "InputError",
    "Kappa",
    "Matern",
    "NegativeBinomial",
    "Poisson",
    "Posterior",
    "PosteriorStatus",
    "Status",
    "Unstructured",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
    "diagnose",
    "distributional_transform",
    "exact_kappa",
    "fit",
    "kappa",
    "log_likelihood",
    "monte_carlo_error",
    "posterior",
    "quantile_residuals",
    "simulate",
    "simulate_hierarchical",
]
