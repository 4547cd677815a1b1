"""Runs a design: reads the config, computes what is missing, and reports."""
