"""Whole jobs: map a scan, simulate one, run a study, write a report."""
