"""Check the coverage that κ's scores predict for DT against the coverage of real DT fits."""

import sys
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
from matplotlib.figure import Figure

from experiments.markdown import markdown_table
from experiments.runs import Runner
from torchcop.studies.plots import describe, panels

TOLERANCE = 0.03
DESIGNS = {
    "anova_poisson": ["model=anova_poisson", "+grid=kappa"],
    "ar1_negbin": ["model=ar1_negbin", "+grid=ar1"],
    # The prediction's scale for k was chosen on the grid above. This one had no part in that.
    "ar1_negbin_k2": [
        "model=ar1_negbin",
        "model.theta.k=2",
        "+grid={mu:[1,3,12],rho:[0.3,0.6,0.9]}",
    ],
}
N_DATASETS = 10_000


def compare(runner: Runner, name: str, *overrides: str) -> pd.DataFrame:
    """A row for each point. The fits take another seed: shared datasets would flatter the match."""
    design = (f"n_datasets={runner.scaled(N_DATASETS)}", *overrides)
    predicted = runner.run(f"{name}_predicted", *design).results
    fits = ("study=performance", "study.include_boundary=true")
    fitter = replace(runner, seed=runner.seed + 1)
    real = fitter.run(f"{name}_real", *design, *fits).results
    keys = list(predicted.columns[: list(predicted.columns).index("method")])
    both = predicted.merge(real.drop_duplicates(keys), on=[*keys, "method", "n_datasets"])
    return pd.DataFrame(
        {
            "design": name,
            "point": [describe(values) for values in both[keys[:2]].to_dict("records")],
            "verdict": both["verdict"],
            "predicted": both["coverage"],
            "predicted_se": both["coverage_se"],
            "real": both["lr_coverage"],
            "real_se": both["lr_coverage_se"],
            "difference": both["coverage"] - both["lr_coverage"],
            "n_boundary": both["n_boundary"],
            "n_failed": both["n_datasets"] - both["n_converged"] - both["n_boundary"],
        }
    )


def draw(table: pd.DataFrame) -> Figure:
    figure, plots = panels(table["design"].nunique(), size=(4.6, 4.2))
    for plot, (design, rows) in zip(plots, table.groupby("design"), strict=True):
        ends = pd.Series([rows[["real", "predicted"]].min().min() - TOLERANCE, 1.0])
        band = (ends - TOLERANCE, ends + TOLERANCE)
        plot.fill_between(ends, *band, color="0.9", label=f"within {TOLERANCE}")
        plot.plot(ends, ends, color="darkorange", linewidth=1)
        across, up = 2 * rows["real_se"], 2 * rows["predicted_se"]
        plot.errorbar(rows["real"], rows["predicted"], up, across, "o", ms=3, label="± 2 s.e.")
        plot.set(title=design, xlabel="coverage of real fits", ylabel="predicted coverage")
        plot.set(xlim=ends, ylim=ends)
        plot.legend(loc="upper left", frameon=False)
    figure.suptitle("Coverage of DT's nominal 95% likelihood-ratio region")
    return figure


def write_up(table: pd.DataFrame) -> str:
    blocks = ["# Predicted against real coverage", "![Predicted against real](coverage.png)"]
    for design, rows in table.groupby("design"):
        lines = [
            {
                "Point": str(row.point),
                "Verdict": str(row.verdict),
                "Predicted": f"{row.predicted:.3f}",
                "Real": f"{row.real:.3f}",
                "Difference": f"{row.difference:+z.3f}",
                "Boundary fits": f"{row.n_boundary:,}",
                "Failed fits": f"{row.n_failed:,}",
            }
            for row in rows.itertuples()
        ]
        gaps = rows["difference"].abs()
        outcome = f"{(gaps <= TOLERANCE).sum()} of {len(gaps)} points are within {TOLERANCE}"
        blocks += [f"## {design}", f"{outcome}; the largest gap is {gaps.max():.3f}."]
        blocks.append(markdown_table(lines))
    return "\n\n".join(blocks) + "\n"


def main(argv: Sequence[str]) -> None:
    runner = Runner.from_arguments("coverage", __doc__, argv)
    table = pd.concat(compare(runner, name, *design) for name, design in DESIGNS.items())
    table.to_csv(runner.output / "coverage.csv", index=False)
    draw(table).savefig(runner.output / "coverage.png", dpi=130)
    report = runner.output / "report.md"
    report.write_text(write_up(table), encoding="utf-8")
    print(f"\nReport:   {report}")


if __name__ == "__main__":
    main(sys.argv[1:])
