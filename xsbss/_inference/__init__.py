"""How many components are signal, and how sure the estimates are."""
