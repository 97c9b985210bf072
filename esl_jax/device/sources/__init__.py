"""Where live events come from: cameras, recordings and the simulator."""
