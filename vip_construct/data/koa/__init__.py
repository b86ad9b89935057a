"""The Keck Observatory Archive."""
