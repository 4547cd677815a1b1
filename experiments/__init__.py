"""Measurements of torchcop, run from the root of the checkout. Not part of the wheel."""
