"""Rigid motion between volumes: finding it and undoing it."""
