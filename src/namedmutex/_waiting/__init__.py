"""Waiting for a mutex: one algorithm, a blocking and an async driver, and the ways to sleep."""
