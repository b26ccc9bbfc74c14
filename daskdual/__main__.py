"""`python -m daskdual`."""

from daskdual.cli import main

if __name__ == "__main__":
    main()
