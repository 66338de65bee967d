"""Stored pickles name `namedmutex._sharing.restore`, and older releases look for it here."""

from ._locks.sharing import restore

restore.__module__ = __name__
