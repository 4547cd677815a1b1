"""A design: everything that decides a run's numbers, and nothing about how it is computed."""

import hashlib
import itertools
import json
import pkgutil
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchcop.errors import InputError
from torchcop.numerics.streams import derive_seed
from torchcop.studies import STUDIES
from torchcop.studies.models import build_methods, build_model
from torchcop.studies.points import Point
from torchcop.studies.protocol import Study
from torchcop.studies.spec import ModelSpec


@dataclass(frozen=True)
class Design:
    seed: int
    n_datasets: int
    study: dict[str, Any]  # `name` and the study's options
    methods: list[str]
    method_options: dict[str, Any]
    model: ModelSpec
    grid: list[dict[str, Any]]  # one entry a point: axis -> value

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Design":
        values = {field.name: stored[field.name] for field in fields(cls)}
        return cls(**{**values, "model": ModelSpec(**stored["model"])})

    @property
    def axes(self) -> list[str]:
        return list(self.grid[0])

    @cached_property
    def points(self) -> list[Point]:
        return [self._point(values) for values in self.grid]

    @cached_property
    def fingerprint(self) -> str:
        """Of what a saved part depends on besides its point."""
        return hashlib.sha256(json.dumps(self._shared(), sort_keys=True).encode()).hexdigest()[:16]

    def build_study(self) -> Study:
        """The study, once it has accepted every point."""
        study = _build_study(self.study)
        for point in self.points:
            study.check(point)
        return study

    def obstacles(self, held: "Design") -> list[str]:
        """Why this design cannot continue in a folder that holds `held`; empty if it can."""
        varied = {*self.axes, *held.axes}
        found = self._differences(held, ignored=varied)
        if held.n_datasets > self.n_datasets:
            found.append(f"n_datasets is {held.n_datasets} there and only {self.n_datasets} here")
        if not found:
            ours = {self.model.at(values).identity() for values in self.grid}
            lost = [v for v in held.grid if held.model.at(v).identity() not in ours]
            if lost:
                first = _label(held.model.at(lost[0]), held.axes or self.axes)
                found.append(f"this grid lacks {len(lost)} of its points, such as {first}")
        return found

    def union(self, other: "Design") -> "Design":
        """The design with the points of both. Nothing else may differ."""
        found = self._differences(other, ignored=set(self.model.settings))
        if other.n_datasets != self.n_datasets:
            found.append(f"n_datasets is {other.n_datasets} there and {self.n_datasets} here")
        if found:
            raise InputError("; ".join(found))
        settings = [d.model.at(values).settings for d in (self, other) for values in d.grid]
        varying = [name for name in settings[0] if len({s[name] for s in settings}) > 1]
        axes = list(dict.fromkeys([*self.axes, *other.axes, *varying]))
        distinct = dict.fromkeys(tuple(s[axis] for axis in axes) for s in settings)
        return replace(self, grid=[dict(zip(axes, values, strict=True)) for values in distinct])

    def _shared(self) -> dict[str, Any]:
        names = ("seed", "study", "methods", "method_options")
        return {name: getattr(self, name) for name in names}

    def _differences(self, other: "Design", ignored: set[str]) -> list[str]:
        here, there = (
            dict(_flatten({**d._shared(), "model": asdict(d.model)})) for d in (self, other)
        )
        skipped = {f"{parent}.{name}" for parent in ("model", "model.theta") for name in ignored}
        # The covariates' order is the order of the columns in every saved array.
        here["model.covariates"] = list(self.model.covariates)
        there["model.covariates"] = list(other.model.covariates)
        return [
            f"{key} is {there.get(key)} there and {here.get(key)} here"
            for key in {**there, **here}
            if key not in skipped and there.get(key) != here.get(key)
        ]

    def _point(self, values: dict[str, Any]) -> Point:
        spec = self.model.at(values)
        model = build_model(spec)
        theta = model.parse_theta(spec.theta)
        names = dict.fromkeys([*values, *model.parameter_names])
        return Point(
            spec=spec,
            values={name: spec.settings[name] for name in names},
            label=_label(spec, list(values or model.parameter_names)),
            model=model,
            theta=theta,
            seed=derive_seed(self.seed, spec.identity()),
            methods=build_methods(self.methods, self.method_options, model, theta),
        )


def cross(model: ModelSpec, axes: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of the axes' values, the last axis varying fastest."""
    levels = {}
    for name, given in axes.items():
        listed = given if isinstance(given, list) else [given]
        levels[name] = [model.at({name: value}).settings[name] for value in listed]
        if not listed or len(set(levels[name])) < len(listed):
            raise InputError(
                f"grid.{name}={given} is not allowed; list one or more values, each once"
            )
    return [dict(zip(levels, row, strict=True)) for row in itertools.product(*levels.values())]


def _build_study(config: dict[str, Any]) -> Study:
    options = dict(config)
    name = options.pop("name", None)
    if name not in STUDIES:
        raise InputError(f"study.name={name!r} is not known; choose from {', '.join(STUDIES)}")
    study_class = pkgutil.resolve_name(STUDIES[name])
    allowed = [field.name for field in fields(study_class)]
    for option in options:
        if option not in allowed:
            raise InputError(
                f"study.{option} is not an option of the {name} study; "
                f"its options are {', '.join(allowed) or 'none'}"
            )
    schema = OmegaConf.structured(study_class)
    OmegaConf.set_readonly(schema, False)  # a frozen dataclass would refuse the merge
    try:
        study = OmegaConf.to_object(OmegaConf.merge(schema, options))
    except OmegaConfBaseException as error:
        raise InputError(f"study.{error.full_key}: {str(error).splitlines()[0]}") from error
    assert isinstance(study, Study)
    return study


def _label(spec: ModelSpec, names: list[str]) -> str:
    return ",".join(f"{name}={spec.settings[name]}".removesuffix(".0") for name in names)


def _flatten(nested: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in nested.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
