"""Findings from headers, values and fits."""
