"""The working memory that a solve needs: on whole arrays, and in chunks of rows."""

from __future__ import annotations

from ._facts import Facts

# For each output, and each example or column that occurs. Any other column takes only its zero in the result.
_BYTES_FOR_A_ROW = 128
# In chunks: for each example, for each weight, and at the least for the chunks themselves.
_BYTES_FOR_AN_EXAMPLE = 160
_BYTES_FOR_A_WEIGHT = 200
LEAST_CHUNK_BYTES = 2**24


def whole_arrays_fit(facts: Facts) -> bool:
    return _for_whole_arrays(facts) <= facts.max_bytes


def chunk_bytes(facts: Facts) -> float:
    """Return what the limit leaves for the chunks themselves."""
    return facts.max_bytes - _beside_chunks(facts)


def memory_error(facts: Facts, *, can_chunk: bool) -> MemoryError:
    needed = _for_whole_arrays(facts)
    needed = min(needed, _beside_chunks(facts) + LEAST_CHUNK_BYTES) if can_chunk else needed
    return MemoryError(
        f"{_own_rows(facts)} examples, {facts.features + facts.empty_features} features and {facts.outputs} outputs "
        f"need about {needed:,} bytes, above the limit of {facts.max_bytes:,.0f}. "
        "Renumber the features if their indices have gaps, or raise max_bytes."
    )


def _own_rows(facts: Facts) -> int:
    return facts.rows_of_a_rank or int(facts.rows)


def _for_whole_arrays(facts: Facts) -> int:
    n, d = _own_rows(facts), facts.features
    return facts.outputs * _BYTES_FOR_A_ROW * (n + d) + _for_empty_columns(facts) + 4 * n * d * facts.is_half


def _beside_chunks(facts: Facts) -> int:
    # The softmax's certificate balances its classes against each other.
    weights = facts.outputs * (facts.features + (facts.outputs // 4 if facts.loss.couples_outputs else 0))
    return _BYTES_FOR_AN_EXAMPLE * _own_rows(facts) + _BYTES_FOR_A_WEIGHT * weights + _for_empty_columns(facts)


def _for_empty_columns(facts: Facts) -> int:
    return facts.outputs * max(facts.bytes_for_an_entry, 4) * facts.empty_features
