"""A versioned vector database on object storage, with no server.

>>> import hashlake
>>> store = hashlake.open("memory://", create=True)
>>> store.upsert([{"id": "east", "vector": [1, 0]}, {"id": "north", "vector": [0, 1]}]).rows
2
>>> store.search([0.2, 0.9], k=1).ids
['north']

Every method that may touch the store blocks, and has an asyncio form:
`await store.search.aio(vector)`.
"""

from hashlake import _native
from hashlake._blobs import Blob, BlobInfo, Blobs
from hashlake._cartridge import Cartridge, RowChange
from hashlake._documents import Document, Documents, Provenance, Ref
from hashlake._errors import (
    ConflictError,
    CorruptError,
    DeniedError,
    Error,
    ExpiredError,
    InvalidInputError,
    NotFoundError,
    OutcomeUnknownError,
    UnavailableError,
    UnsupportedError,
)
from hashlake._history import (
    Collected,
    Commit,
    Copied,
    Difference,
    Merged,
    Recovered,
    Update,
    Usage,
    Verified,
    recover,
)
from hashlake._open import Embedder, open
from hashlake._operation import Stream
from hashlake._reports import (
    Compacted,
    Cost,
    IndexInfo,
    Info,
    Ingested,
    MemoryInfo,
    PlanStep,
    Prefetched,
    Progress,
    Recall,
    Reindexed,
    SegmentInfo,
    VectorInfo,
    Written,
)
from hashlake._rows import Hits, Rows
from hashlake._scan import Scan
from hashlake._store import Store
from hashlake._transaction import (
    CommitOptions,
    FileOptions,
    IndexOptions,
    Transaction,
    VectorOptions,
    WriteOptions,
)

__version__ = _native.VERSION

__all__ = [
    "Blob",
    "BlobInfo",
    "Blobs",
    "Cartridge",
    "Collected",
    "Commit",
    "CommitOptions",
    "Compacted",
    "ConflictError",
    "Copied",
    "CorruptError",
    "Cost",
    "DeniedError",
    "Difference",
    "Document",
    "Documents",
    "Embedder",
    "Error",
    "ExpiredError",
    "FileOptions",
    "Hits",
    "IndexInfo",
    "IndexOptions",
    "Info",
    "Ingested",
    "InvalidInputError",
    "MemoryInfo",
    "Merged",
    "NotFoundError",
    "OutcomeUnknownError",
    "PlanStep",
    "Prefetched",
    "Progress",
    "Provenance",
    "Recall",
    "Recovered",
    "Ref",
    "Reindexed",
    "RowChange",
    "Rows",
    "Scan",
    "SegmentInfo",
    "Store",
    "Stream",
    "Transaction",
    "UnavailableError",
    "UnsupportedError",
    "Update",
    "Usage",
    "VectorInfo",
    "VectorOptions",
    "Verified",
    "WriteOptions",
    "Written",
    "open",
    "recover",
]
