"""``python -m skdither``."""

from skdither._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
