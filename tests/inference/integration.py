"""Posteriors of the ANOVA-Poisson model by two-dimensional integration, in SciPy alone."""

import numpy as np
from scipy import special, stats

GROUP_SIZE = 3


def midpoints(lower, upper, n=120):
    return lower + (upper - lower) * (np.arange(n) + 0.5) / n


def _groups(y):
    """Each distinct group, less its missing values, and how often it occurs."""
    groups = [tuple(sorted(g[~np.isnan(g)])) for g in np.asarray(y).reshape(-1, GROUP_SIZE)]
    return [(np.array(group), groups.count(group)) for group in set(groups) if group]


def dt_surface(y, omega, lam):
    total = np.zeros((len(omega), len(lam)))
    for group, count in _groups(y):
        law, m = stats.poisson(lam[:, None]), len(group)
        z = stats.norm.isf((law.sf(group - 1) + law.sf(group)) / 2)
        matrices = omega[:, None, None] + (1 - omega[:, None, None]) * np.eye(m)
        quadratic = np.einsum("li,oij,lj->ol", z, np.linalg.inv(matrices) - np.eye(m), z)
        log_det = np.linalg.slogdet(matrices)[1][:, None]
        total += count * (law.logpmf(group).sum(1) - (log_det + quadratic) / 2)
    return total


def exact_surface(y, omega, lam):
    """Integrates each group's shared factor out by the midpoint rule."""
    factor = midpoints(-6, 6, 100)
    weights = special.softmax(-(factor**2) / 2)
    centre, spread = np.sqrt(omega)[:, None, None] * factor, np.sqrt(1 - omega)[:, None, None]
    cuts = stats.norm.isf(stats.poisson.sf(np.arange(-1, np.nanmax(y) + 1)[:, None], lam))
    masses = np.diff([special.ndtr((cut[:, None] - centre) / spread) for cut in cuts], axis=0)
    with np.errstate(divide="ignore"):
        return sum(n * np.log(masses[g.astype(int)].prod(0) @ weights) for g, n in _groups(y))


def errors(result, log_density, grids):
    """Errors of the mean and of the 95% interval's ends, in Monte Carlo standard errors: (2, 3)."""
    mass, ess, found = special.softmax(log_density), float(result.ess), []
    for i, grid in enumerate(grids):
        marginal = mass.sum(1 - i)
        mean = marginal @ grid
        sd = np.sqrt(marginal @ (grid - mean) ** 2)
        edges = np.append(grid, 2 * grid[-1] - grid[-2]) - (grid[1] - grid[0]) / 2
        below = np.interp(result.intervals()[i], edges, np.append(0, marginal.cumsum()))
        tails = (below - [0.025, 0.975]) / np.sqrt(0.025 * 0.975)
        found.append([(float(result.mean[i]) - mean) / sd, *tails])
    return np.array(found) * np.sqrt(ess)
