"""What a pixel does after its first event tells how bright it is: that gives its delay, and a grey image."""
