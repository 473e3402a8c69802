"""The only code that knows Ryu and os-ken."""
