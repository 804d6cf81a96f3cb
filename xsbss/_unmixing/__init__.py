"""From sums to the unmixing matrix."""
