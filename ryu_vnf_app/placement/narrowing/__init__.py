"""From a problem to the narrower models of the papers. `adaptation` leads back."""
