"""One module for each command, under that command's name. None imports another."""
