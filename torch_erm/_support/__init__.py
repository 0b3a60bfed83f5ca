"""Checks, arrays and files, which every layer uses."""
