"""`python -m botorch_safeslope` is the `safeslope` command."""

from botorch_safeslope.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
