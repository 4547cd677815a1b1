"""The command-line options that the benchmark and the reports share."""

import argparse
from collections.abc import Sequence


def parse_with_shared_options(
    parser: argparse.ArgumentParser, argv: Sequence[str]
) -> argparse.Namespace:
    parser.add_argument("--device", default="auto", help="auto (default), cpu, cuda or cuda:N")
    parser.add_argument(
        "--fraction", type=float, default=1.0, help="shrink the work to this share, for a trial"
    )
    options = parser.parse_args(argv)
    if not 0 < options.fraction <= 1:
        parser.error(f"--fraction is {options.fraction}; it must be above 0 and at most 1")
    return options
