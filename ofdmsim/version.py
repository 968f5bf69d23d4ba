"""The package version, in one place."""

import time

__version__ = "0.4.0"
IMPORTED_AT = time.time()  # a plug-in file older than this is unchanged since its import
