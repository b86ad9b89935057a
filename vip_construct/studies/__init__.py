"""Studies on top of a reduction, with one folder for each job."""
