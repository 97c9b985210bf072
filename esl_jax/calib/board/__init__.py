"""The calibration steps that use a checkerboard: the camera's lens and the Gray codes."""
