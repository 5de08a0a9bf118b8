"""What the public subpackages share. Nothing here is public."""

import time

#: A source file that is newer than this may not be the one that the process has loaded.
IMPORTED_AT = time.time()
