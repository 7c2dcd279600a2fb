"""Readers of users' files. Each turns one file into blocks of rows for the cache."""
