"""Monitoring blocks of series. Sites are offsets from the origin 0, whenever they arrive."""
