"""`python -m jaxsketch`, the same as the `jaxsketch` command."""

from jaxsketch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
