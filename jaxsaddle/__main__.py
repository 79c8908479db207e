"""`python -m jaxsaddle` is the `jaxsaddle` command."""

from .io.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
