"""What anomalies subtract, and what that does to white noise."""
