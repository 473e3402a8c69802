"""Gets each flow what its routes need: running instances, bindings, and its rendered path."""
