"""From measurements of the light and the trigger to the laser's clock, scan after scan."""
