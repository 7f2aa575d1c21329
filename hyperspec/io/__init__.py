"""Reading and writing files. It imports `store`, `curves` and all below them, and no step.

From the bottom up: `text` and `containers` get numbers out of bytes, `assembly` makes datasets of them, and
`formats` holds a reader for each format. `sniffing` picks the reader from those in `registry`. Start reading
at `opening` and `saving`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
