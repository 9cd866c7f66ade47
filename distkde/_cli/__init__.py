"""The `distkde` command."""
