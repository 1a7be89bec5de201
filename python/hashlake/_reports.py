"""What operations report."""

from collections.abc import Sequence

from hashlake._record import Record


class Cost(Record):
    """The I/O that some work made to the object store, including retries and hedged requests."""

    round_trips: int
    """The longest chain of requests in which each waited for the one before."""
    requests: int
    reads: int
    writes: int
    """PUT, COPY, LIST and DELETE requests."""
    bytes_read: int
    bytes_written: int


class Written(Record):
    """What a commit did."""

    commit: str
    """If there was nothing to write, the commit that the handle was reading."""
    rows: int
    """The rows added or replaced."""
    duplicates: int
    """The rows left out because a later one in the input had the same id."""
    deleted: int
    """The rows deleted by a filter, plus the ids given to delete, whether or not they existed."""
    skipped: int
    """The bad rows that `skip_bad_rows` left out."""
    skip_reasons: list[str]
    """The reasons for the first few skipped rows."""
    first_id: int | None
    """The id given to the first row that had none. The others follow in order."""
    events: dict[str, int]
    """The last event of each memory that it wrote to."""
    repeated: bool
    """Whether an earlier commit had the same idempotency key, so that nothing was written now."""
    cost: Cost


class Ingested(Record):
    """The columns that an ingest detected in its files, and the rows that it skipped."""

    id: str | None
    vector: str | None
    skipped: int
    skip_reasons: list[str]
    warnings: list[str]
    """The guesses that the reader had to make, such as a file's encoding."""
    vectors: Sequence[str] = ()
    """The vector columns that it read. `vector` is the first."""


class IndexInfo(Record):
    """A segment's index, and how well it suits the segment."""

    address: str
    parent: str | None
    modality: str
    cells: int
    occupied: int
    """The cells that hold a live row."""
    median_rows: int
    most_rows: int
    imbalance: float
    """The typical size of a row's own cell, divided by the mean size: 1 if the cells are even."""
    curve: list[tuple[int, float]]
    """The recall curve: pairs of a number of probes and the recall@10 measured with it."""
    probes: int | None
    """The number of probes that a query makes by default, or None if it reads every cell."""


class SegmentInfo(Record):
    """One segment of a track."""

    rows: int
    hidden: int
    """Its rows that later writes replaced or deleted, and that compaction would drop."""
    tombstones: int
    bytes: int
    algorithm: str | None
    """The algorithm of its index. With none, a query scans every row."""
    index: IndexInfo | None
    cluster_by: Sequence[str] = ()
    """The columns that its rows are ordered by. A new key leaves them until it is rewritten."""


class VectorInfo(Record):
    """One vector column of a track."""

    name: str
    dim: int
    """The length of its vectors, or 0 while no row has had one."""
    metric: str
    precision: str
    optional: bool
    """Whether a row may lack one."""
    embed: str | None
    model: str | None
    algorithm: str | None
    """The algorithm of its largest index. With none, a query scans every row."""


class Info(Record):
    """A track as of one commit. The fields from `id` to `embed` name the columns in those roles."""

    commit: str
    rows: int
    dim: int
    metric: str
    id: str | None
    vector: str | None
    time: str | None
    keywords: str | None
    embed: str | None
    model: str | None
    columns: dict[str, str]
    """The type of each column."""
    bytes: int
    segments: list[SegmentInfo]
    vectors: Sequence[VectorInfo] = ()
    """Every vector column. `dim`, `metric`, `vector`, `embed` and `model` are the first's."""
    cluster_by: Sequence[str] = ()
    """The columns by which writers order its rows: its key, or `_time`, or none."""


class PlanStep(Record):
    """One step of a query's plan, for people to read. Later releases may word it differently."""

    step: str
    segment: int | None
    """The segment that it reads, counted from the oldest, unless it is about the whole query."""
    rows: int | None
    """That segment's stored rows, including any that are replaced or deleted."""
    detail: str


class Prefetched(Record):
    """What `Store.prefetch` did."""

    complete: bool
    """Whether the track fits the caches. If not, they hold its codes and as many rows as fit."""
    cost: Cost


class Compacted(Record):
    """What a rewrite of a track did. `gc` frees the old bytes once no kept commit needs them."""

    segments_before: int
    segments_after: int
    bytes_before: int
    bytes_after: int
    cost: Cost


class Reindexed(Record):
    """The rows that `Store.reindex` rewrote, and the cells that a step split and merged."""

    rows: int
    split: int
    merged: int
    cost: Cost


class Recall(Record):
    """The measured recall: the mean share of their true nearest rows that the queries found."""

    queries: int
    recall: float
    error: float
    """The standard error of that mean."""
    worst: float


class Progress(Record):
    """How many rows a long write has processed in one of its stages."""

    stage: str
    done: int
    total: int


class MemoryInfo(Record):
    """One memory of a store."""

    name: str
    kind: str
    events: int
    """The highest event that the branch has seen."""
    layers: int
    """How many layers a read of it consults."""
    bytes: int
