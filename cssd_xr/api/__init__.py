"""The public functions and accessors. They check a call, and hand it to a feature."""
