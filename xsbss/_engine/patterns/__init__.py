"""Summing samples that lack some of their variables.

A sample's *pattern* is the set of variables that were observed in it. The pattern's *code*
is the integer whose bit v is set if variable v was observed, so code 0 is a sample without
any value. docs/methods.md, "Incomplete samples", has the mathematics.
"""
