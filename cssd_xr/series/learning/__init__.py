"""Scoring jumps against labels, and choosing parameters by that score."""
