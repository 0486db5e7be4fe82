"""Finds damage by parity, reads through it, and moves what it has touched."""
