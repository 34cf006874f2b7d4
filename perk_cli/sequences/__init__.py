"""One module for each signal model. `perk_cli.sequences.registry` lists them."""
