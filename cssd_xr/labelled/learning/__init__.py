"""`score` and `learn` for labelled series."""
