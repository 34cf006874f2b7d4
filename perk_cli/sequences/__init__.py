"""One module for each sequence: its equation and its conventions. `registry` lists them."""
