"""What a damaged stream suffers from: stray timestamps, a coarse clock, and lost events and pulses."""
