"""One module for each signal model. `perk_cli.physics.registry` lists them."""
