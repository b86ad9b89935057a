"""From measurements to physics: masses, completeness and common proper motion."""
