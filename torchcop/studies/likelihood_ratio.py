"""The likelihood-ratio study: is each method's Λ χ²(p), and do the methods agree?"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from torchcop.studies.agreement import agreement
from torchcop.studies.chi_squared import compare_with_chi2
from torchcop.studies.fits import (
    FAILURES,
    LEVEL,
    FittingStudy,
    count_statuses,
    coverage_maps,
    dataset_table,
    failure_overview,
)
from torchcop.studies.plots import describe, panels
from torchcop.studies.points import Point
from torchcop.studies.protocol import Arrays, Results, Tables

_PANEL = (4.0, 4.0)
_DOTS = {"linestyle": "", "marker": "o", "markersize": 2.5, "color": "#2166ac", "alpha": 0.6}


@dataclass(frozen=True)
class LikelihoodRatioStudy(FittingStudy):
    def summarise(self, point: Point, arrays: Arrays) -> Tables:
        rows = []
        for label in point.methods:
            ratios = self.ratios(arrays, label)
            counts = {**count_statuses(arrays, label), "n_used": len(ratios)}
            summary = compare_with_chi2(ratios, len(point.theta), LEVEL)
            rows.append({"method": label, **counts, **summary})
        tables = {"results": pd.DataFrame(rows), "datasets": dataset_table(point, arrays)}
        if pairs := list(itertools.combinations(point.methods, 2)):
            tables["agreement"] = pd.DataFrame([self._agree(point, arrays, *p) for p in pairs])
        return tables

    def figures(self, results: Results) -> Iterator[tuple[str, Figure]]:
        if results.axes:
            yield "coverage", coverage_maps(results.tables["results"], results.axes, "coverage")
        for point in results.points:
            suffix, arrays = f"_{point.label}" if results.axes else "", results.arrays(point)
            if len(point.methods) > 1:
                yield f"scatter{suffix}", self._scatter(point, arrays, results)
            yield f"qq{suffix}", self._quantiles(point, arrays, results)

    def overview(self, results: Results) -> Tables:
        table, keys = results.tables["results"], list(results.points[0].values)
        shown = ["n_converged", "mean_lr", "coverage", "ks_pvalue", "chi2_df"]
        shown += ["chi2_df_lower", "chi2_df_upper"]
        # Three digits would hide how two AICs differ, and how far α is from 1.
        aics = {name: _decimals(table[name], 1) for name in ("aic_chi2", "aic_gamma")}
        title = f"Likelihood ratios against χ²({len(results.points[0].theta)})"
        tables = {title: table[[*keys, "method", *shown]].assign(**aics)}
        if (pairs := results.tables.get("agreement")) is not None:
            alphas = {n: _decimals(pairs[n], 5) for n in ("alpha", "alpha_lower", "alpha_upper")}
            tables["Agreement"] = pairs[[*keys, "method_a", "method_b", "n_used"]].assign(**alphas)
        return tables | failure_overview(table, keys)

    def _pairs(self, arrays: Arrays, a: str, b: str) -> tuple[np.ndarray, np.ndarray]:
        """Λ by two methods: for the datasets that both fitted, and for the others."""
        pairs = np.column_stack([arrays[f"{label}/lr"].numpy() for label in (a, b)])
        used = self.used(arrays, a) & self.used(arrays, b)
        return pairs[used], pairs[~used]

    def _agree(self, point: Point, arrays: Arrays, a: str, b: str) -> dict[str, str | float]:
        pairs, _ = self._pairs(arrays, a, b)
        alpha = agreement(pairs, LEVEL, point.seed)
        return {"method_a": a, "method_b": b, "n_used": len(pairs), **alpha}

    def _scatter(self, point: Point, arrays: Arrays, results: Results) -> Figure:
        rows = results.rows("agreement", point).to_dict("records")
        figure, plots = panels(len(rows), size=_PANEL)
        for plot, row in zip(plots, rows, strict=True):
            a, b = row["method_a"], row["method_b"]
            used, failed = self._pairs(arrays, a, b)
            plot.plot(used[:, 1], used[:, 0], **_DOTS)  # type: ignore[arg-type]
            plot.axline((0, 0), slope=1, color="darkorange", linewidth=1, label="y = x")
            if len(failed):
                note = f"{len(failed):,} not converged, left out of α"
                plot.plot(failed[:, 1], failed[:, 0], "x", color="#b2182b", label=note)
            plot.set(xlabel=f"Λ by {b}", ylabel=f"Λ by {a}", title=f"α = {row['alpha']:.5f}")
            plot.legend(loc="upper left", frameon=False)
        figure.suptitle(f"Likelihood ratios at {describe(point.values)}")
        return figure

    def _quantiles(self, point: Point, arrays: Arrays, results: Results) -> Figure:
        rows, p = results.rows("results", point).to_dict("records"), len(point.theta)
        figure, plots = panels(len(rows), size=_PANEL)
        for plot, row in zip(plots, rows, strict=True):
            ratios = np.sort(self.ratios(arrays, row["method"]))
            n = len(ratios)
            ranks = np.arange(1, n + 1)
            expected = stats.chi2.ppf((ranks - 0.5) / max(n, 1), p)
            # The i-th smallest of n uniforms is Beta(i, n + 1 − i).
            band = stats.chi2.ppf(stats.beta.interval(LEVEL, ranks, n + 1 - ranks), p)
            plot.fill_between(expected, *band, color="0.88", label=f"pointwise {LEVEL:.0%} band")
            plot.plot(expected, ratios, **_DOTS)  # type: ignore[arg-type]
            plot.axline((0, 0), slope=1, color="darkorange", linewidth=1)
            causes = [f"{row[name]:,} {name[2:]}" for name in FAILURES if row[name]]
            outcome = ", ".join([f"{row['n_converged']:,} converged", *causes])
            plot.set_title(f"KS p = {row['ks_pvalue']:.2g}\n{outcome}", size=10, wrap=True)
            plot.set(xlabel=f"χ²({p}) quantile", ylabel=f"Λ by {row['method']}")
            plot.legend(loc="upper left", frameon=False)
        figure.suptitle(f"Q-Q plots at {describe(point.values)}")
        return figure


def _decimals(column: pd.Series, places: int) -> pd.Series:
    return column.map(lambda value: f"{value:,.{places}f}", na_action="ignore")
