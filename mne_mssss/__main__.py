"""``python -m mne_mssss``."""

import sys

from .cli.parser import main

if __name__ == "__main__":
    sys.exit(main())
