"""LangChain's own suite, and what we add to it."""

import pytest
from langchain_core.documents import Document
from langchain_tests.integration_tests.vectorstores import VectorStoreIntegrationTests

import hashlake
from hashlake.langchain import HashlakeVectorStore

EMBEDDINGS = VectorStoreIntegrationTests.get_embeddings()


class TestStandard(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, url: str) -> HashlakeVectorStore:
        return HashlakeVectorStore(url, EMBEDDINGS)


def test_filters_scores_and_diversity() -> None:
    store = HashlakeVectorStore.from_texts(
        ["same", "same", "other"],
        EMBEDDINGS,
        [{'the "by"': "O'Neil", "year": 1}, {"year": 2, "deep": {"a": [1]}}, {"deep": "flat"}],
        ids=["a", "b", "c"],
        store="memory://",
        filterable=['the "by"', "year"],
    )

    def ids(found: list[Document]) -> set[str | None]:
        return {it.id for it in found}

    assert ids(store.similarity_search("x", filter={'the "by"': "O'Neil"})) == {"a"}
    assert ids(store.similarity_search("x", filter={"year": [2, 3]})) == {"b"}
    assert ids(store.similarity_search("x", filter={"year": None})) == {"c"}
    assert ids(store.similarity_search("x", filter="year > ?", params=[0])) == {"a", "b"}
    assert store.get_by_ids(["b"])[0].metadata == {"year": 2, "deep": {"a": [1]}}
    assert store.similarity_search_with_relevance_scores("other", 1)[0][1] == pytest.approx(1)
    assert ids(store.as_retriever(search_kwargs={"k": 2}).invoke("same")) == {"a", "b"}
    assert "c" in ids(store.max_marginal_relevance_search("same", 2, lambda_mult=0.1))
    with pytest.raises(hashlake.InvalidInputError, match="not filterable"):
        store.similarity_search("x", filter={"deep": "flat"})
    with pytest.raises(hashlake.InvalidInputError, match="say what to delete"):
        store.delete()
