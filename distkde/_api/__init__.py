"""The functions and classes that `distkde` exports."""
