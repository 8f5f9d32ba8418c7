"""Watching series for change as new samples arrive. Start at `passes.py`."""
