"""Cutting the domain into blocks, for the statistics that compare its parts."""
