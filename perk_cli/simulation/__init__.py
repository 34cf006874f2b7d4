"""Objects to simulate, and their noisy images."""
