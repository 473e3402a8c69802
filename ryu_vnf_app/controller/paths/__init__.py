"""From a flow and its routes to its rendered path. Nothing here changes anything."""
