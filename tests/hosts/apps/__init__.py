"""Small programs, as a user would write them first. Each test runs a copy in its own folder."""
