"""Choosing parameters: cross-validation, paths, and learning from labels."""
