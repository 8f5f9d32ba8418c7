"""`monitor` and `update` for labelled series."""
