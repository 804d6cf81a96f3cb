"""Read a Dataset as a ``Field`` of plain arrays, by the CF conventions.

``field.read_field`` is the entry point. It gives each variable a role (``inventory``),
decides what each dimension means (``layout``), and then reads the sites (``space/``),
the times (``time/``) and the values (``values/``).
"""
