"""Contrast curves as tables, for one algorithm or several."""
