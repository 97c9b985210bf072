"""From the start to depth: `detail` and `row_noise` weigh the `objective`, and `refine` minimises it."""
