"""The page in the browser that shows scans, through viser."""
