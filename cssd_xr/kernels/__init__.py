"""Compiled code: float arrays in, float arrays out, with no validation."""
