"""What every margin has: a mean that may follow covariates, and further shape parameters."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchcop.errors import InputError
from torchcop.margins.links import LOG, Link
from torchcop.numerics.devices import Movable
from torchcop.numerics.inputs import as_float64, refuse
from torchcop.numerics.parameters import Parameter, Real

_START_ITERATIONS = 4


class Margin(Movable, ABC):
    """link(mean_i) = covariates_i · β + offset_i, or one mean for all observations.

    `covariates` is (n, q) and holds its own intercept column; `names` names the q coefficients.
    In the methods, `theta` is this margin's parameters, (B or 1, q), and `y` is (B, n).
    """

    discrete: ClassVar[bool]
    mean_name: ClassVar[str]
    link: ClassVar[Link] = LOG
    shape_parameters: ClassVar[tuple[Parameter, ...]] = ()

    def __init__(
        self, covariates: Any = None, *, offset: Any = None, names: Sequence[str] | None = None
    ) -> None:
        self.n_observations: int | None = None
        self.covariates = self._per_observation(covariates, "covariates", dim=2)
        self.offset = self._per_observation(offset, "offset", dim=1)
        mean_parameters = [Parameter(self.mean_name, self.link.constraint)]
        if self.covariates is not None:
            if names is None and hasattr(covariates, "columns"):
                names = [str(column) for column in covariates.columns]
            mean_parameters = self._coefficients(self.covariates, names)
            self.covariates = collapse_equal_rows(self.covariates)
        elif names is not None:
            raise InputError("names are for the columns of covariates: give both or neither.")
        if self.offset is not None:
            self.offset = collapse_equal_rows(self.offset)
        self.parameters = (*mean_parameters, *self.shape_parameters)

    @abstractmethod
    def check(self, y: Tensor) -> None:
        """Raise InputError for a value outside the support. NaN stands for a missing one."""

    @abstractmethod
    def scores(self, theta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Φ⁻¹ of the cdf (at the middle of its jump, for a count), and the log mass or density."""

    @abstractmethod
    def quantile(self, theta: Tensor, z: Tensor) -> Tensor:
        """F⁻¹{Φ(z)}."""

    def _start_shape(self, y: Tensor, mean: Tensor) -> list[Tensor]:
        """A start for each shape parameter, (B,), given fitted means (B, n or 1)."""
        return []

    def _response(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The data on the scale of the mean, and their weights (n,)."""
        return y, y.new_ones(y.shape[-1])

    @property
    def shares_mean(self) -> bool:
        """Whether all observations have one and the same law."""
        return all(len(value) == 1 for value in vars(self).values() if isinstance(value, Tensor))

    @property
    def cost(self) -> int:
        """Working elements for one observation, for choosing chunk sizes."""
        return 1 if self.shares_mean else 16

    def local(self, theta: Tensor) -> tuple[Tensor, ...]:
        """The mean and each shape parameter, by observation: each (B or 1, n or 1)."""
        n_mean = theta.shape[-1] - len(self.shape_parameters)
        shapes = (theta[:, i : i + 1] for i in range(n_mean, theta.shape[-1]))
        return self._mean(theta[:, :n_mean]), *shapes

    def start(self, y: Tensor) -> Tensor:
        """Starting values that take the observations for independent: (B, q)."""
        coefficients = self._start_mean(y)
        shapes = self._start_shape(y, self._mean(coefficients))
        return torch.cat([coefficients, *(shape[:, None] for shape in shapes)], dim=-1)

    def subset(self, keep: Tensor) -> Self:
        """The margin of the observations at positions `keep`, with the same parameters."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and len(value) > 1:
                setattr(part, name, value[keep.to(value.device)])
        part.n_observations = len(keep)
        return part

    def around(self, theta: Tensor) -> tuple[Self, Tensor]:
        """The laws at θ (q,), with one coefficient that shifts every predictor; and its θ there."""
        assert self.covariates is not None
        n_mean, shifted = self.covariates.shape[1], copy.copy(self)
        shifted.covariates = theta.new_ones(1, 1)
        shifted.offset = theta[:n_mean] @ self.covariates.T + (
            0 if self.offset is None else self.offset
        )
        return shifted, torch.cat([theta.new_zeros(1), theta[n_mean:]])

    def _mean(self, coefficients: Tensor) -> Tensor:
        predictor = self._predictor(coefficients)
        return coefficients if predictor is None else self.link.constraint.to_natural(predictor)

    def _predictor(self, coefficients: Tensor) -> Tensor | None:
        """None where the mean is itself the parameter."""
        if self.covariates is not None:
            predictor = coefficients @ self.covariates.T
        elif self.offset is not None:
            predictor = self.link.constraint.to_free(coefficients)
        else:
            return None
        return predictor if self.offset is None else predictor + self.offset

    def _start_mean(self, y: Tensor, shares: Tensor | float = 1.0) -> Tensor:
        """`shares`, (B, n), says how much each observation counts."""
        response, weight = self._response(y)
        weight = weight * shares
        scale, total = self.link.constraint, weight.sum(-1, keepdim=True)
        average = self.link.nudge((response * weight).sum(-1, keepdim=True) / total, total)
        if self.covariates is None and self.offset is None:
            return average
        design = y.new_ones(1, 1) if self.covariates is None else self.covariates
        lengths = design.abs().amax(0).clamp(min=1e-300)
        design = (design / lengths).expand(y.shape[-1], -1)
        offset = 0.0 if self.offset is None else self.offset
        ridge = 1 + 1e-12 * torch.eye(design.shape[1], dtype=y.dtype, device=y.device)
        # Iteratively reweighted least squares, on data drawn a little to their average so that
        # the answer is finite even where the maximum likelihood estimate is not.
        response, mean = (response.lerp(average, pull) for pull in (self.link.pull, 0.2))
        for _ in range(_START_ITERATIONS):
            slope = self.link.slope(mean)
            working = scale.to_free(mean) - offset + (response - mean) / slope
            weighted = design.T * (weight * slope)[:, None, :]
            information = weighted @ design * ridge + (ridge - 1) * 1e-100
            solution = torch.linalg.solve_ex(information, weighted @ working[..., None])[0][..., 0]
            mean = scale.to_natural(solution @ design.T + offset)
        return scale.to_natural(solution) if self.covariates is None else solution / lengths

    def _per_observation(self, values: Any, what: str, *, dim: int) -> Tensor | None:
        if values is None:
            return None
        checked = as_float64(values, what).detach().cpu()
        if checked.dim() != dim or checked.numel() == 0:
            shape = "(observations, columns)" if dim == 2 else "(observations,)"
            raise InputError(f"{what} must have shape {shape}, not {tuple(checked.shape)}.")
        if self.n_observations not in (None, len(checked)):
            raise InputError(
                f"{what} has {len(checked)} rows for {self.n_observations} observations: "
                "give one row for each."
            )
        refuse(~checked.isfinite(), checked, what, "it must be a finite number")
        self.n_observations = len(checked)
        return checked

    def _coefficients(self, covariates: Tensor, names: Sequence[str] | None) -> list[Parameter]:
        n_columns = covariates.shape[1]
        names = [f"beta{j}" for j in range(n_columns)] if names is None else list(names)
        if len(names) != n_columns:
            raise InputError(f"There are {len(names)} names for {n_columns} covariates.")
        directions = covariates / covariates.norm(dim=0).clamp(min=1e-300)
        new = torch.linalg.qr(directions, mode="r")[1].diagonal().abs().tolist()
        for j, name in enumerate(names):
            if j >= len(new) or new[j] < 1e-6:
                raise InputError(
                    f"The covariate {name!r} is collinear with those before it: leave it out, "
                    "or centre it if it varies little for its size."
                )
        sizes = covariates.abs().amax(0).tolist()
        unit = self.link.constraint.unit
        return [Parameter(name, Real(unit / size)) for name, size in zip(names, sizes, strict=True)]


def collapse_equal_rows(rows: Tensor) -> Tensor:
    """Equal rows as one, so that an intercept alone keeps the speed of a shared mean."""
    return rows[:1] if bool((rows == rows[:1]).all()) else rows
