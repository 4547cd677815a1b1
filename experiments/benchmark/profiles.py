"""Where a job's time goes, for the jobs that miss a target."""

from collections.abc import Callable

import torch
from torch.profiler import ProfilerActivity, profile

from experiments.benchmark.report import Row
from experiments.benchmark.timing import timed

METHOD = (
    "Each job that missed a target, under `torch.profiler`: the operators with the most time of "
    "their own on the host, as shares of the profiled run. The rest of that run is Python, "
    "autograd and the profiler itself."
)
_SECONDS = 0.5  # of work to profile; reading the events takes several times longer
_SHOWN = 6


def hot_spots(
    title: str, work: Callable[[int], object], batch: int, seconds: float, device: torch.device
) -> Row:
    """`work(n)` does the job for n datasets of the batch, which take `seconds` each."""
    n_datasets = max(2, min(batch, round(_SECONDS / seconds)))
    with profile(activities=[ProfilerActivity.CPU], acc_events=True) as events:
        total, _ = timed(lambda: work(n_datasets), device, patience=0)
    shares = {
        event.key.removeprefix("aten::"): event.self_cpu_time_total * 1e-6 / total
        for event in events.key_averages()
        if event.key.startswith("aten::")
    }
    largest = sorted(shares, key=shares.__getitem__, reverse=True)[:_SHOWN]
    return {
        "Job": title,
        "Datasets": f"{n_datasets:,}",
        "In operators": f"{sum(shares.values()):.0%}",
        "The largest": ", ".join(f"`{name}` {shares[name]:.0%}" for name in largest),
    }
