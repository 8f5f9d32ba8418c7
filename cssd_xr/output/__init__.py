"""Results as files and figures. Its plots import Matplotlib, so callers import them late."""
