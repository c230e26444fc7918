"""`python -m rootward` is the same as the `rootward` command."""

from rootward.cli import main

if __name__ == "__main__":
    main()
