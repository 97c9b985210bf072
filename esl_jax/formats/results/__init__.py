"""What is written: depth, points, pictures, video and the scan stream."""
