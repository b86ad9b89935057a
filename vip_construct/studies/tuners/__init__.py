"""The search of a grid of settings for the best S/N."""
