"""What a fit found, labelled: using it, showing it and storing it."""
