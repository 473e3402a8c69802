"""What the API asks: views, trace, verify, what-if and the store."""
