"""Measurements of the light that the camera sees: its period, and where it begins and ends."""
