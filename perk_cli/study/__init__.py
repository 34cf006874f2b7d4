"""`perk batch`: find a study's scans, map each, and compare them."""
