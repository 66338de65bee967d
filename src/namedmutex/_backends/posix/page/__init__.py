"""The shared page: its layout, its lock word, and whether a word's owner still lives."""
