"""The default's model: a bank of Kalman smoothers. docs/explanation/default.md has its equations.

Start at `estimate.py`. Lengths count in typical gaps, and values in first guesses of their noise.
"""
