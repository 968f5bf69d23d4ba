"""`python -m ofdmsim` is the same as the `ofdmsim` command."""

from ofdmsim.cli import main

if __name__ == "__main__":
    main()
