"""The dense network, and what it sees of a sequence."""
