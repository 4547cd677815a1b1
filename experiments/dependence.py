"""Draw how much correlation two counts can have under the direct and the hierarchical model."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import torchcop as tc
from torchcop.studies.plots import describe, panels

LAWS = ((1.0, 7.0), (12.0, 7.0), (1.0, 0.5))  # mu and k of the counts under both models
OMEGAS = (-0.999, -0.75, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75, 0.9, 0.999)
MODELS: dict[str, tuple[type[tc.NegativeBinomial | tc.Gamma], Callable[..., torch.Tensor]]] = {
    "direct": (tc.NegativeBinomial, tc.simulate),
    "hierarchical": (tc.Gamma, tc.simulate_hierarchical),
}
N_BATCHES = 20


def measure(n_pairs: int, seed: int) -> pd.DataFrame:
    """Pearson's correlation in simulated pairs, and its standard error from batches of them."""
    rows = []
    for name, (margin, simulate) in MODELS.items():
        model = tc.CopulaModel(margin(), tc.Exchangeable([0, 0]))
        for mu, k in LAWS:
            for omega in OMEGAS:
                pairs = simulate(model, [omega, mu, k], n_pairs, seed).numpy()
                batches = [np.corrcoef(part.T)[0, 1] for part in np.array_split(pairs, N_BATCHES)]
                std_error = np.std(batches, ddof=1) / N_BATCHES**0.5
                rows.append((name, mu, k, omega, np.corrcoef(pairs.T)[0, 1], std_error))
    return pd.DataFrame(rows, columns=["model", "mu", "k", "omega", "correlation", "std_error"])


def draw(table: pd.DataFrame) -> Figure:
    figure, axes = panels(len(LAWS), size=(3.6, 3.6))
    for axis, (mu, k) in zip(axes, LAWS, strict=True):
        rows = table[(table["mu"] == mu) & (table["k"] == k)]
        for name, marker in zip(MODELS, "os", strict=True):
            curve = rows[rows["model"] == name]
            axis.plot(curve["omega"], curve["correlation"], marker=marker, ms=4, label=name)
        axis.axhline(mu / (mu + k), color="C1", linestyle=":", label="ceiling μ / (μ + k)")
        axis.set(title=describe({"mu": mu, "k": k}), xlabel="copula correlation ω")
        axis.set(ylim=(-1.05, 1.05), xticks=[-1, -0.5, 0, 0.5, 1])
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("correlation of the two counts")
    axes[0].legend(loc="lower right")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.dependence", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs/dependence"))
    parser.add_argument("--n-pairs", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    if options.n_pairs < 50 * N_BATCHES:
        parser.error(f"--n-pairs must be {50 * N_BATCHES} or more")
    options.output.mkdir(parents=True, exist_ok=True)
    table = measure(options.n_pairs, options.seed)
    table.to_csv(options.output / "dependence.csv", index=False)
    draw(table).savefig(options.output / "dependence.png", dpi=110)
    print(table[table["omega"].abs() == OMEGAS[-1]].round(3).to_string(index=False))
    print(f"\nFigure: {options.output / 'dependence.png'}")


if __name__ == "__main__":
    main()
