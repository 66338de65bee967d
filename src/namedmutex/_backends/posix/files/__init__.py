"""The page's file: where it lies, and how it is created, opened, listed and removed."""
