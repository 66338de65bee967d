"""Who is calling, and who owns which mutex in this process."""
