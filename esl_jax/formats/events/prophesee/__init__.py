"""Prophesee's RAW and DAT files."""
