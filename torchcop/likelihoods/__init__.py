"""Ways to evaluate a model's likelihood, one a file."""

from torchcop.likelihoods.evaluation import log_likelihood, monte_carlo_error
from torchcop.likelihoods.registry import LIKELIHOODS, resolve, true_likelihood

__all__ = ["LIKELIHOODS", "log_likelihood", "monte_carlo_error", "resolve", "true_likelihood"]
