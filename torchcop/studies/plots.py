"""The figures and two-way tables that studies share."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, NullFormatter

SYMBOLS = {"lam": "λ", "omega": "ω", "rho": "ρ", "mu": "μ", "sigma": "σ", "pi": "π"}
_MOST_LABELLED_CELLS = 150  # beyond this the numbers would overlap


def symbol(name: str) -> str:
    return SYMBOLS.get(name, name)


def describe(values: Mapping[Any, Any]) -> str:
    """A caption such as 'λ = 1, ω = 0.6'."""
    return ", ".join(f"{symbol(name)} = {_level(value)}" for name, value in values.items())


def three_digits(value: float) -> str:
    """Three significant digits, and no exponent for the sizes that tables usually hold."""
    return f"{value:,.0f}" if 1000 <= abs(round(value, 0)) < 1e7 else f"{value:.3g}"


def panels(
    n_panels: int, *, columns: int = 3, size: tuple[float, float] = (4.8, 3.8)
) -> tuple[Figure, list[Axes]]:
    """A figure of `n_panels` axes, `size` inches each, in rows of at most `columns`."""
    columns = min(columns, n_panels)
    rows = -(-n_panels // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(n_panels)]


def two_way(frame: pd.DataFrame, axes: list[str], value: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """`value` with the first axis down and the second across, and a caption for each such table.

    There is a table for each combination of further axes, which may be any columns (`method`,
    say). The axes must identify a row of `frame`.
    """
    shown, further = axes[:2], axes[2:]
    groups: Any = frame.groupby(further, sort=False) if further else [((), frame)]
    for levels, rows in groups:
        if len(shown) == 2:
            table = rows.pivot(index=shown[0], columns=shown[1], values=value)
        else:
            table = rows.set_index(shown)[[value]].sort_index()
        table = table.rename(index=_level, columns=_level)
        table = table.rename_axis(index=symbol, columns=symbol)
        yield describe(dict(zip(further, levels, strict=True))), table


def heat_maps(
    frame: pd.DataFrame,
    axes: list[str],
    value: str,
    *,
    title: str,
    label: str,
    log: bool = False,
    centre: float | None = None,
    text: Callable[[float], str] = three_digits,
) -> Figure:
    """The tables of `two_way` as labelled heat maps on one colour scale.

    `centre` gives a diverging scale around a target. Missing values stay blank.
    """
    values = frame[value].to_numpy(float)
    values = values[np.isfinite(values) & ((values > 0) | (not log))]
    low, high = (values.min(), values.max()) if len(values) else (1.0, 1.0)
    if log:
        norm: Normalize = LogNorm(min(low, high / 10), high)  # a decade always holds a tick
    elif centre is not None:
        reach = max(high - centre, centre - low) or 1.0
        norm = Normalize(centre - reach, centre + reach)
    else:
        norm = Normalize(low, high)
    tables = list(two_way(frame, axes, value))
    figure, plots = panels(len(tables))
    for plot, (caption, table) in zip(plots, tables, strict=True):
        colours = "viridis" if centre is None else "RdBu"
        image = _draw_cells(plot, caption, table, table.map(text), colours, norm)
    bar = figure.colorbar(image, ax=plots, label=label, format=FuncFormatter(_tick))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    figure.suptitle(title)
    return figure


def category_maps(
    frame: pd.DataFrame,
    axes: list[str],
    value: str,
    *,
    title: str,
    colours: dict[str, str],
    text: str,
) -> Figure:
    """Cells coloured by the category in column `value` and labelled with column `text`."""
    codes = frame.assign(code=frame[value].map({name: i for i, name in enumerate(colours)}))
    tables = list(zip(two_way(codes, axes, "code"), two_way(frame, axes, text), strict=True))
    figure, plots = panels(len(tables))
    palette, norm = ListedColormap(list(colours.values())), Normalize(-0.5, len(colours) - 0.5)
    for plot, ((caption, table), (_, labels)) in zip(plots, tables, strict=True):
        _draw_cells(plot, caption, table, labels, palette, norm)
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(colours), frameon=False)
    figure.suptitle(title)
    return figure


def _draw_cells(
    plot: Axes,
    caption: str,
    table: pd.DataFrame,
    labels: pd.DataFrame,
    colours: str | Colormap,
    norm: Normalize,
) -> AxesImage:
    cells = table.to_numpy(float)
    image = plot.imshow(cells, cmap=colours, norm=norm, aspect="auto", interpolation="nearest")
    plot.set_yticks(range(len(table)), table.index)
    if table.columns.name:
        plot.set_xticks(range(table.shape[1]), table.columns, rotation=90 * (table.shape[1] > 9))
    else:
        plot.set_xticks([])
    plot.set(title=caption, xlabel=table.columns.name, ylabel=table.index.name)
    if cells.size <= _MOST_LABELLED_CELLS:
        rgba = image.to_rgba(cells)
        is_dark = (rgba[..., :3] @ [0.3, 0.6, 0.1] < 0.5) & (rgba[..., 3] > 0)
        size = min(10, 55 / table.shape[1])
        for row, column in np.argwhere(~np.isnan(cells)):
            colour = "white" if is_dark[row, column] else "black"
            label = str(labels.iat[row, column])
            plot.text(column, row, label, ha="center", va="center", color=colour, size=size)
    return image


def _level(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _tick(value: float, position: int) -> str:
    return three_digits(value)
