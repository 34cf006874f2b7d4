"""From files to Jobs: examinations, sets of scans, their protocols and their B1 maps."""
