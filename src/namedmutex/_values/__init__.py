"""Plain values: names, access rights, errors and results."""
