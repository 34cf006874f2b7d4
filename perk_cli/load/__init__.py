"""A Job's images: matched to its protocol, aligned and read."""
