"""The command line and the Markdown tables of the reports that are made from several runs."""

import argparse
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torchcop.run
from torchcop.reporting.load import Run, load_run


@dataclass(frozen=True)
class Runner:
    output: Path
    seed: int
    device: str
    fraction: float

    @classmethod
    def from_arguments(cls, name: str, description: str | None, argv: Sequence[str]) -> "Runner":
        parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
        parser.add_argument(
            "--output",
            type=Path,
            default=Path("outputs", name, time.strftime("%Y-%m-%d_%H-%M-%S")),
            help=f"a folder to fill or to continue (default: a new one under outputs/{name})",
        )
        parser.add_argument("--seed", type=int, default=0)
        parser.add_argument("--device", default="auto", help="auto (default), cpu, cuda or cuda:N")
        parser.add_argument(
            "--fraction", type=float, default=1.0, help="shrink each run to this share, for a trial"
        )
        options = parser.parse_args(argv)
        if not 0 < options.fraction <= 1:
            parser.error(f"--fraction is {options.fraction}; it must be above 0 and at most 1")
        return cls(**vars(options))

    def scaled(self, size: int) -> int:
        return max(round(size * self.fraction), 2)

    def run(self, name: str, *overrides: str) -> Run:
        """Exits if the run fails; the run has said why."""
        folder = self.output / name
        quoted = str(folder).replace('"', r"\"")
        common = [f"seed={self.seed}", f"device={self.device}", f'hydra.run.dir="{quoted}"']
        if code := torchcop.run.main([*overrides, *common]):
            raise SystemExit(code)
        return load_run(folder)


def markdown_table(rows: Sequence[dict[str, str]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
