"""What the estimates that must withstand outliers share."""

MAD_TO_SIGMA = 1.4826  # a Gaussian's standard deviation over the median of its absolute values
