"""Self-contained HTML pages and their pictures. This package needs the `report` extra."""
