"""Keep the garbage collector from idle work. Python runs this in each process that a test starts.

Imports and the compiler make millions of lasting objects, which it would visit again and again.
"""

import atexit
import gc

gc.set_threshold(100_000, 20, 100)
atexit.register(gc.freeze)
