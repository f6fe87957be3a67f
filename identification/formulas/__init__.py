"""Closures that a person can read: their form, the search for sparse terms, and the families."""
