"""Cutting the domain into blocks, for the statistics that compare its parts.

A *block* is a box of the domain, in the sense of ``block=``. Blocks never depend on the
chunks.
"""
