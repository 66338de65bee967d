"""What we need to know of this interpreter: forks, frames, gevent and the log."""
