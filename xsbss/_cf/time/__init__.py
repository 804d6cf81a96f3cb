"""Read a Dataset's times: which variable holds them, their calendar and their step."""
