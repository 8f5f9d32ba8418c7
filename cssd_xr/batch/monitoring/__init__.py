"""The job that keeps a monitor's state in a store."""
