"""Users' lists, arrays and tensors as checked tensors."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcop.errors import InputError
from torchcop.numerics import host


def as_float64(values: Any, what: str, device: torch.device | None = None) -> Tensor:
    """A float64 tensor that keeps its place in any autograd graph."""
    if isinstance(values, Tensor):
        return values.to(dtype=torch.float64, device=device)
    try:
        if isinstance(values, list | tuple) and any(isinstance(v, Tensor) for v in values):
            device = device or device_of(*values)
            return torch.stack([as_float64(v, what, device) for v in values])
        return torch.from_numpy(np.array(values, dtype=np.float64, order="C")).to(device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{what} must be a rectangular array of numbers ({error}).") from None


def device_of(*inputs: Any) -> torch.device:
    """The accelerator that any input is on, else the CPU."""
    for value in inputs:
        if isinstance(value, dict | list | tuple):
            parts = value.values() if isinstance(value, dict) else value
            value = next((part for part in parts if isinstance(part, Tensor)), None)
        if isinstance(value, Tensor) and value.device.type != "cpu":
            return value.device
    return torch.device("cpu")


def refuse(bad: Tensor, values: Tensor, what: str, allowed: str) -> None:
    """Raise an InputError that names the first of `values` where `bad` holds."""
    if host.any_true(bad):
        position = bad.nonzero()[0].tolist()
        value = values.expand_as(bad)[tuple(position)].item()
        raise InputError(f"{what}{position or ''} = {value:.15g} is not allowed: {allowed}.")


def check_whole(value: Any, name: str, *, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise InputError(
            f"{name} = {value!r} is not allowed: it must be a whole number, {minimum} or more."
        )
    return int(value)


def number_labels(labels: Any, what: str) -> Tensor:
    """Labels of any kind as 0, 1, ... in their sorted order."""
    values = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
    if values.ndim != 1 or len(values) == 0:
        raise InputError(f"{what} must hold one label for each observation.")
    try:
        distinct, numbers = np.unique(values, return_inverse=True)
        complete = bool((distinct == distinct).all())
    except TypeError:
        complete = False
    if not complete:
        raise InputError(f"{what} has missing or mixed labels: give all numbers or all text.")
    return torch.from_numpy(numbers).long()


def check_level(level: Any) -> None:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level = {level!r} is not allowed: it must lie between 0 and 1.")
