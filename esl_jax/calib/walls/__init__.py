"""The calibration steps that use flat walls."""
