"""Run every study of the paper, and write one report with its numbers beside ours."""

import sys
from collections.abc import Sequence

from experiments.paper.report import write_up
from experiments.runs import Runner

# The paper's CE averages whole-dataset likelihoods. For one series the default does the same.
_WITH_SINGLE_AVERAGE = (
    "methods=[dt,ce,ce_single,exact]",
    "+method_options={ce_single:{method:ce,by_block:false}}",
)


def main(argv: Sequence[str]) -> None:
    runner = Runner.from_arguments("paper", __doc__, argv)
    fits, draws = (f"n_datasets={runner.scaled(size)}" for size in (1000, 10_000))
    studies = {
        "ar1_negbin": ["+experiment=ar1_negbin", fits],
        "anova_poisson": ["+experiment=anova_poisson", fits, *_WITH_SINGLE_AVERAGE],
        "surface": ["+experiment=surface", f"study.resolution={runner.scaled(100)}"],
        "kappa": ["+grid=kappa", draws],
    }
    runs = {name: runner.run(name, *overrides) for name, overrides in studies.items()}
    report = runner.output / "report.md"
    report.write_text(write_up(runs, runner.seed), encoding="utf-8")
    print(f"\nReport:   {report}")


if __name__ == "__main__":
    main(sys.argv[1:])
