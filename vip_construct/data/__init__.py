"""Input checks, files, sample data and simulation."""
