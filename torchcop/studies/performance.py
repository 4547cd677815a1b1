"""The performance study: bias, precision and coverage of each method's estimates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torchcop.studies import chi_squared, measures
from torchcop.studies.fits import (
    LEVEL,
    FittingStudy,
    count_statuses,
    coverage_maps,
    dataset_table,
    failure_overview,
    true_method,
)
from torchcop.studies.plots import heat_maps, symbol
from torchcop.studies.points import Point
from torchcop.studies.protocol import Arrays, Results, Tables


@dataclass(frozen=True)
class PerformanceStudy(FittingStudy):
    needs_std_errors: ClassVar[bool] = True

    def summarise(self, point: Point, arrays: Arrays) -> Tables:
        indices = range(len(point.theta))
        rows = [self._row(point, arrays, label, i) for label in point.methods for i in indices]
        return {"results": pd.DataFrame(rows), "datasets": dataset_table(point, arrays)}

    def figures(self, results: Results) -> Iterator[tuple[str, Figure]]:
        table, first = results.tables["results"], results.points[0]
        axes = results.axes or list(first.values)[:1]
        by_method = table.drop_duplicates([*axes, "method"])
        yield "coverage", coverage_maps(by_method, axes, "lr_coverage")
        for name, rows in table.groupby("parameter", sort=False):
            shown = symbol(str(name))
            maps = {"bias": f"Bias of {shown}"}
            if true_method(first) and len(first.methods) > 1:
                maps["shift"] = f"Mean shift of {shown} from its {true_method(first)} estimate"
            for column, title in maps.items():
                drawn = rows[rows["method"] != true_method(first)] if column == "shift" else rows
                yield f"{column}_{name}", _in_standard_errors(drawn, axes, column, title)

    def overview(self, results: Results) -> Tables:
        table, keys = results.tables["results"], results.axes
        shown = ["method", "parameter", "true_value", "n_used", "bias", "bias_se", "empirical_sd"]
        shown += ["model_sd", "rmse", "wald_coverage", "lr_coverage"]
        return {"Performance": table[[*keys, *shown]]} | failure_overview(table, keys)

    def _estimated(self, arrays: Arrays, label: str, i: int) -> NDArray[np.bool_]:
        """A parameter that ran to the edge of its range has no estimate to average."""
        return self.used(arrays, label) & ~arrays[f"{label}/at_boundary"][:, i].numpy()

    def _row(self, point: Point, arrays: Arrays, label: str, i: int) -> dict[str, Any]:
        truth, used = float(point.theta[i]), self._estimated(arrays, label, i)
        estimates, std_errors, intervals = (
            arrays[f"{label}/{name}"][:, i].numpy()[used]
            for name in ("estimate", "std_error", "wald")
        )
        has_error = np.isfinite(std_errors)
        lower, upper = intervals[has_error].T
        region = chi_squared.coverage(self.ratios(arrays, label), len(point.theta), LEVEL)
        return {
            "method": label,
            "parameter": point.model.parameter_names[i],
            "true_value": truth,
            **count_statuses(arrays, label),
            "n_used": len(estimates),
            "n_intervals": len(lower),
            **measures.mean(estimates - truth).columns("bias"),
            **measures.standard_deviation(estimates).columns("empirical_sd"),
            **measures.root_mean_square(std_errors[has_error]).columns("model_sd"),
            **measures.root_mean_square(estimates - truth).columns("rmse"),
            **measures.share((lower <= truth) & (truth <= upper)).columns("wald_coverage"),
            **region.columns("lr_coverage"),
            **self._shift(point, arrays, label, i).columns("shift"),
        }

    def _shift(self, point: Point, arrays: Arrays, label: str, i: int) -> measures.Measure:
        """Pairing removes the sampling noise and the small-sample bias that the methods share."""
        reference = true_method(point)
        if reference is None:
            return measures.Measure()
        both = self._estimated(arrays, label, i) & self._estimated(arrays, reference, i)
        gaps = arrays[f"{label}/estimate"][:, i] - arrays[f"{reference}/estimate"][:, i]
        return measures.mean(gaps.numpy()[both])


def _in_standard_errors(rows: pd.DataFrame, axes: list[str], column: str, title: str) -> Figure:
    return heat_maps(
        rows.assign(scaled=rows[column] / rows["empirical_sd"]),
        [*axes, "method"],
        "scaled",
        title=title,
        label="empirical standard errors",
        centre=0,
        text="{:z.2f}".format,
    )
