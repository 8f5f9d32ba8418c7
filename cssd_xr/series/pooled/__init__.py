"""Fitting series that are alike, by what a sample of them shows to be usual.

`estimate.py` turns the sample into a `Pool`, and `fit.py` fits any block of series with it.
"""
