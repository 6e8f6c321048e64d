"""Model files. docs/saving.md specifies the format.

`_encode` and `_decode` translate between a `Model` and a document of plain values and
arrays. The document is fixed for good: when the classes change, the translation changes
with them. A document of an older format is first rewritten in the newest.
"""

from ._files import load as load
from ._files import save as save
