"""A sensor that answers to light, not to the laser's position.

`light` finds the pulses that reach each pixel, `pixels` turns them into events, `readout` stamps those,
and `stream` runs the three, period after period.
"""
