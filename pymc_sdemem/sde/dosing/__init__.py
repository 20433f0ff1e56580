"""Doses that depend on parameters, and steady states."""
