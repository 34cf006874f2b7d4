"""The one way in for images: open, match to the protocol, align, read, survey and check."""
