"""Fitting series that are alike, by what a sample of them shows. Start at `passes.py`."""
