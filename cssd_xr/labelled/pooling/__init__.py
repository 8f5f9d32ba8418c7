"""Pooled fits of labelled arrays.

`plan.py` says which series belong together. `sampling.py` draws a sample of each pool, in a way
that chunks cannot change, and `fitting.py` fits every series by what its pool's sample shows.
"""
