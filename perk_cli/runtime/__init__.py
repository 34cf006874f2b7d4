"""Errors, options, the journal, threads and memory. Nothing here knows of MRI or of files' formats."""
