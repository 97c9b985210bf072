"""Tables of events in text, NumPy and HDF5 files."""
