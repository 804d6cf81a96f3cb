"""Run the command line as ``python -m xsbss``."""

from xsbss._cli import main

if __name__ == "__main__":
    main(prog_name="xsbss")
