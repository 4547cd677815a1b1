"""Right answers that were computed without torchcop: by mpmath, fine quadrature and enumeration."""

import json
from pathlib import Path

import torchcop as tc
from torchcop.correlations import CORRELATIONS
from torchcop.margins import MARGINS


def load(name):
    return json.loads((Path(__file__).parent / f"{name}.json").read_text())


CASES = {case["name"]: case for case in load("log_likelihoods")}


def model_of(case):
    return tc.CopulaModel(
        MARGINS[case["margin"]](), CORRELATIONS[case["correlation"]](case["index"])
    )
