"""The default's model: one switching Kalman filter. docs/explanation/default.md explains it.

Start at `estimate.py`. Lengths count in typical gaps, and values in first guesses of their noise.
"""
