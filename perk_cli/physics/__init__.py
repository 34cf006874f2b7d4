"""Sequences, tissue, priors, noise and Fisher information."""
