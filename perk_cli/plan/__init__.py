"""The plan file: the Jobs of `perk map` as text that can be edited and run."""
