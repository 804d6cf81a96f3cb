"""Figures of a model. Only drawing one imports matplotlib."""
