"""The `vnfctl` command."""
