"""Images, sidecars, protocol files, model files and atomic writes."""
