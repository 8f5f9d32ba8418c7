"""A job's input: opening it, stating the problem, slicing it, and guarding it against change."""
