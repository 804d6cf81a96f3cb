"""Labelled results: fitting a model, using it, showing it and storing it."""
