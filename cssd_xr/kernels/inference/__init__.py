"""How sure the jumps of a finished fit are: errors, intervals, and p-values of exact fits."""
