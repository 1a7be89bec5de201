"""A LangChain vector store. It needs `pip install 'hashlake[langchain]'`."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore
from langchain_core.vectorstores.utils import maximal_marginal_relevance

import hashlake
from hashlake._operation import block

__all__ = ["HashlakeVectorStore"]

Filter: TypeAlias = str | Mapping[str, Any] | None
Scored: TypeAlias = list[tuple[Document, float]]

_COLUMNS = ("id", "vector", "text", "metadata")


class HashlakeVectorStore(VectorStore):
    """Documents as rows with the columns `id`, `vector`, `text` and `metadata`, which is JSON.

    Searches take a `filter`, which is SQL with `params`, or a dict of the values to match, and any
    other argument of `hashlake.Store.search`.

    Args:
        store: A handle, or the URL of a store, which is created if need be.
        embedding: The model for documents and queries.
        filterable: The keys of the metadata to keep as columns too, for filters.
        metric: The metric of a new track. The default is cosine.
        keywords: Index the text, so that a search with `keywords=` is hybrid.
    """

    def __init__(
        self,
        store: hashlake.Store | str | os.PathLike[str],
        embedding: Embeddings,
        *,
        filterable: Sequence[str] = (),
        metric: Literal["cosine", "l2", "dot"] | None = None,
        keywords: bool = False,
    ) -> None:
        if taken := set(filterable) & set(_COLUMNS):
            raise hashlake.InvalidInputError(f"the key {min(taken)!r} is the name of a column")
        if not isinstance(store, hashlake.Store):
            store = hashlake.open(store, create=True)
        self.store, self._embedding, self._filterable = store, embedding, list(filterable)
        self._options: hashlake.WriteOptions = {"keywords": "text"} if keywords else {}
        if metric:
            self._options["metric"] = metric

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Creates a store and adds texts. `kwargs` go to the constructor, and include `store`."""
        created = cls(embedding=embedding, **kwargs)
        created.add_texts(texts, metadatas, ids=ids)
        return created

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Adds or replaces documents, in one commit."""
        texts = list(texts)
        return block(self._add(texts, self._embedding.embed_documents(texts), metadatas, ids))

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        texts = list(texts)
        return await self._add(texts, await self._embedding.aembed_documents(texts), metadatas, ids)

    def delete(self, ids: list[str] | None = None, **kwargs: Any) -> bool:
        """Deletes documents by id, or by a `filter`."""
        return block(self.adelete(ids, **kwargs))

    async def adelete(self, ids: list[str] | None = None, **kwargs: Any) -> bool:
        await self.store.delete.aio(ids, **self._arguments(**kwargs))
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return block(self.aget_by_ids(ids))

    async def aget_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return [_document(row) for row in await self.store.get.aio(ids, select=_COLUMNS[2:])]

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return [it for it, _ in self.similarity_search_with_score(query, k, **kwargs)]

    async def asimilarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return [it for it, _ in await self.asimilarity_search_with_score(query, k, **kwargs)]

    def similarity_search_with_score(self, query: str, k: int = 4, **kwargs: Any) -> Scored:
        """A higher score is nearer: the cosine, the dot product or the negated squared distance."""
        return block(self._search(self._embedding.embed_query(query), k, kwargs))

    async def asimilarity_search_with_score(self, query: str, k: int = 4, **kwargs: Any) -> Scored:
        return await self._search(await self._embedding.aembed_query(query), k, kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return block(self.asimilarity_search_by_vector(embedding, k, **kwargs))

    async def asimilarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return [it for it, _ in await self._search(embedding, k, kwargs)]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, **kwargs
        )

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **kwargs: Any,
    ) -> list[Document]:
        import numpy as np  # LangChain's ranking needs it, and nothing else here does.

        arguments = self._arguments(**kwargs)
        rows = self.store.search(embedding, max(k, fetch_k), select=_COLUMNS[1:], **arguments)[:]
        vectors = [row["vector"] for row in rows]
        chosen = maximal_marginal_relevance(np.array(embedding), vectors, lambda_mult, k)
        return [_document(rows[at]) for at in chosen]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """Maps a score to the cosine, clamped at 0. This assumes vectors of unit length."""
        offset, scale = (1, 0.5) if self.store.info().metric == "l2" else (0, 1)
        return lambda score: min(1.0, max(0.0, offset + scale * score))

    async def _add(
        self,
        texts: list[str],
        vectors: list[list[float]],
        metadatas: list[dict[str, Any]] | None,
        ids: Sequence[str | None] | None,
    ) -> list[str]:
        named = [str(uuid.uuid4() if it is None else it) for it in ids or [None] * len(texts)]
        metadatas = metadatas or [{}] * len(texts)
        columns = {
            "id": named,
            "vector": vectors,
            "text": texts,
            "metadata": [json.dumps(it) for it in metadatas],
            **{key: [it.get(key) for it in metadatas] for key in self._filterable},
        }
        await self.store.upsert.aio(columns, **self._options)
        return named

    async def _search(self, vector: list[float], k: int, kwargs: dict[str, Any]) -> Scored:
        arguments = self._arguments(**kwargs)
        hits = await self.store.search.aio(vector, k, select=_COLUMNS[2:], **arguments)
        return [(_document(row), row["_score"]) for row in hits]

    def _arguments(self, filter: Filter = None, **others: Any) -> dict[str, Any]:
        if not filter or isinstance(filter, str):
            return ({"where": filter} if filter else {}) | others
        terms, params = [], []
        for key, value in filter.items():
            if key not in self._filterable:
                raise hashlake.InvalidInputError(f"the key {key!r} is not filterable")
            test = "IS NULL" if value is None else "IN ?" if isinstance(value, list) else "= ?"
            terms.append('"{}" {}'.format(key.replace('"', '""'), test))
            params += [] if value is None else [value]
        return {"where": " AND ".join(terms), "params": params} | others


def _document(row: dict[str, Any]) -> Document:
    metadata = json.loads(row["metadata"] or "{}")
    return Document(id=row["id"], page_content=row["text"], metadata=metadata)
