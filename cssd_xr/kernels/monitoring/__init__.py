"""The default's filter, running on from a state of fixed size."""
