"""The flip-angle map κ: its formulas and its units."""
