"""What a study must provide, and what it is given.

A study never saves, splits or resumes anything. It computes arrays with a row per dataset for
whatever range it is asked for, and later summarises all of a point's rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol

import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

from torchcop.studies.points import Point

Arrays = dict[str, Tensor]  # each with one row a dataset
Tables = dict[str, pd.DataFrame]  # NAME is saved as NAME.csv


class Progress(Protocol):
    """Curves that appear in TensorBoard while a range of datasets is computed."""

    def scalar(self, tag: str, value: float) -> None:
        """Append a value to the curve `tag`."""

    def optimiser(self, name: str) -> Callable[[int, int, Tensor], None]:
        """An `on_iteration` for `fit` that draws the share finished and the gradient norms."""


@dataclass(frozen=True)
class Results:
    """A finished run, as a study sees it when it draws."""

    tables: Tables  # all points' rows, each led by its point's `values`
    points: list[Point]
    axes: list[str]  # the grid's; empty for a single point
    arrays: Callable[[Point], Arrays]  # reads one point's arrays from disk

    def rows(self, table: str, point: Point) -> pd.DataFrame:
        """One point's rows of a table."""
        frame = self.tables[table]
        return frame[(frame[list(point.values)] == pd.Series(point.values)).all(axis=1)]


class Study(ABC):
    """Subclasses are dataclasses. Their fields are the config keys under `study.`."""

    save_every: ClassVar[int] = 1000  # datasets in a saved part: a few seconds of work on a CPU

    def check(self, point: Point) -> None:  # noqa: B027
        """Raise InputError if the study cannot run at this point. Called before any work."""

    def simulate(self, point: Point, datasets: range) -> Tensor:
        """The data that `compute` works on. A study that draws them otherwise overrides this."""
        return point.simulate(datasets)

    @abstractmethod
    def compute(self, point: Point, datasets: range, progress: Progress) -> Arrays:
        """Row i must depend on the point and on `datasets[i]` alone."""

    def running(self, point: Point, arrays: Arrays) -> dict[str, float]:
        """Estimates from a point's first datasets, drawn against their number in TensorBoard."""
        return {}

    def histograms(self, point: Point, arrays: Arrays) -> dict[str, Tensor]:
        """Values whose distribution TensorBoard shows, by tag."""
        return {}

    @abstractmethod
    def summarise(self, point: Point, arrays: Arrays) -> Tables:
        """A point's rows of each table, `results` among them. Arrays and point are on the CPU."""

    @abstractmethod
    def figures(self, results: Results) -> Iterator[tuple[str, Figure]]:
        """Each is saved as figures/NAME.png and shown in TensorBoard."""

    def overview(self, results: Results) -> Tables:
        """The tables for the terminal and TensorBoard's Text tab, by title."""
        return {"Results": results.tables["results"]}
