"""What the API asks: views, trace, verify and what-if."""
