"""What every kind of result shares: its labels, model files, and text and HTML summaries."""
