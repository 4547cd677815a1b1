"""Where a job's time goes, for the jobs that miss a target."""

import os
from collections import defaultdict
from collections.abc import Callable

import torch
from torch.autograd.profiler import profile

from experiments.benchmark.report import Row, duration
from experiments.benchmark.timing import timed

METHOD = (
    "Each job that missed a target, under torch's profiler: the operators it calls and their time "
    "on the host, as shares of the profiled run. The rest of that run is Python, autograd and the "
    "profiler itself. A mean call of a few microseconds means that launches, and not arithmetic, "
    "set the time."
)
_SECONDS = 3.0  # the most work to profile
_SHOWN = 6


def hot_spots(
    title: str, work: Callable[[int], object], batch: int, seconds: float, device: torch.device
) -> Row:
    """`work(n)` does the job for n datasets of the batch, which take `seconds` each."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or it logs its own start and stop
    n_datasets = max(2, min(batch, round(_SECONDS / seconds)))
    with profile(use_kineto=True) as profiler:
        total, _ = timed(lambda: work(n_datasets), device, patience=0)
    calls = _outermost_calls(profiler)
    spent = {name: sum(times) for name, times in calls.items()}
    n_calls, inside = sum(map(len, calls.values())), sum(spent.values())
    largest = sorted(spent, key=spent.__getitem__, reverse=True)[:_SHOWN]
    return {
        "Job": title,
        "Datasets": f"{n_datasets:,}",
        "Operator calls": f"{n_calls:,}",
        "Mean call": duration(inside / n_calls),
        "In operators": f"{inside / total:.0%}",
        "The largest": ", ".join(f"`{name}` {spent[name] / total:.0%}" for name in largest),
    }


def _outermost_calls(profiler: profile) -> dict[str, list[float]]:
    """Seconds of each call by operator, from raw events: `key_averages` takes minutes on a fit."""
    assert profiler.kineto_results is not None
    events = sorted(
        (event.start_ns(), -event.duration_ns(), event.name().removeprefix("aten::"))
        for event in profiler.kineto_results.events()
        if event.name().startswith("aten::")
    )
    calls, busy_until = defaultdict(list), 0
    for start, minus_length, name in events:
        if start >= busy_until:
            calls[name].append(-minus_length * 1e-9)
            busy_until = start - minus_length
    return calls
