"""Event files, which are read. `recording` is the way in."""
