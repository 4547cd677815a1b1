"""`python -m torchcop.gather FOLDER`: the tables, figures and TensorBoard view of a sweep."""

import argparse
import sys
from pathlib import Path

from torchcop.errors import InputError


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m torchcop.gather",
        description="Write a sweep's tables, figures and TensorBoard view, or name what it lacks.",
    )
    parser.add_argument("folder", type=Path, help="the sweep's hydra.run.dir")
    folder = parser.parse_args(arguments).folder
    from torchcop.engine.gathering import gather  # --help need not wait for torch

    try:
        gather(folder)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
