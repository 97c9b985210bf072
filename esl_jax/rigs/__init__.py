"""Rig and lens files, their dialects, and the checks of a rig."""
