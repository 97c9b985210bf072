"""The rig, its lenses and its raster; projection, triangulation and rectification."""
