"""Regression, refinement, grid search and their statistics, for any protocol. Voxels are on the last axis."""
