"""The package's version. Asking the installer for it would slow every command."""

RELEASE = "0.4.0"
