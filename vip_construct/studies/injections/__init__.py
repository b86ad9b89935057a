"""Fake planets: how they are painted, the algorithms that reduce them, and the limits they give."""
