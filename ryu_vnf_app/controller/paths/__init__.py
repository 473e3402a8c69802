"""From routes to rendered paths. It owns the rules that are desired for each flow."""
