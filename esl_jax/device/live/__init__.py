"""The scanning loop and its statistics."""
