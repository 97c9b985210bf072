"""From a time map to depth: the start, the patch cost, refinement, uncertainty and filters."""
