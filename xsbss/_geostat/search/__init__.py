"""Where the samples lie, and which of them each point is kriged from."""
