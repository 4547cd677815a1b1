"""Speed and memory against the R packages, a SciPy loop and `torch.optim.LBFGS`.

Run `python -m experiments.benchmark --help` from the root of the checkout.
"""
