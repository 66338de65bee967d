"""What users hold: the mutex, its blocks, several at once, and a single instance."""
