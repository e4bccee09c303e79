"""Reduce a system: python scripts/train_reduced.py [--config FILE] [--out DIR] [--device D]."""

import sys

from kbrtorch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
