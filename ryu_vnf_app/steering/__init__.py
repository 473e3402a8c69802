"""From routes to rules, and from old and new rules to a safe order of changes."""
