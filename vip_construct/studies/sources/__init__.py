"""Point sources in a result: finding, measuring and vetting them."""
