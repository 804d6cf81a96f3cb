"""What every kind of result shares: labels, storage, text and HTML."""
