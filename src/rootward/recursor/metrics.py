"""The metrics that the recursor exports."""

from rootward.daemon.metrics import Series
from rootward.recursor.settings import Parts
from rootward.validator.verdict import Security

QUERIES = Series("rootward_queries_total", "Queries answered from the cache or fetched.")
HITS = Series("rootward_cache_hits_total", "Queries answered from the cache.")
REFUSED = Series("rootward_refused_total", "Queries from addresses that are not allowed.")
DISPLACED = Series("rootward_displaced_total", "Queries that gave way to newer ones.")
UPSTREAM = Series("rootward_upstream_queries_total", "Queries sent to other servers.")
PENDING = Series("rootward_pending_queries", "Queries that wait for other servers.")
MEMORY = Series("rootward_cache_bytes", "The estimated size of the caches.")
VERDICTS = {
    security: Series("rootward_verdicts_total", "Answers fetched, by their security.", (("security", security.value),))
    for security in Security
}
SHARED = {
    outcome: Series("rootward_shared_cache_total", "Answers looked for in the shared cache.", (("outcome", outcome),))
    for outcome in ("hit", "miss", "rejected")
}
SHARED_DOWN = Series("rootward_shared_cache_down", "Workers that cannot reach the shared cache.")
SHARED_REFUSING = Series("rootward_shared_cache_writes_refused", "Workers whose writes the shared cache refuses.")
ROOT_ANSWERS = Series("rootward_local_root_answers_total", "Queries that the local copy of the root answered.")
ROOT_MISSING = Series("rootward_local_root_missing", "Workers that have no current copy of the root.")

ALWAYS_EXPORTED = (QUERIES, HITS, REFUSED, DISPLACED, UPSTREAM, PENDING, MEMORY, *VERDICTS.values())


def sample_optional(parts: Parts) -> dict[Series, float]:
    """The present values for the shared cache and the local root, as far as those are configured."""
    values: dict[Series, float] = {}
    shared_cache = parts.engine.settings.shared
    if parts.backend and shared_cache:
        for outcome, series in SHARED.items():
            values[series] = shared_cache.outcomes[outcome]
        values[SHARED_DOWN] = not parts.backend.is_up
        values[SHARED_REFUSING] = parts.backend.writes.is_refused
    if parts.root:
        values[ROOT_ANSWERS] = parts.root.answers
        values[ROOT_MISSING] = parts.root.current is None
    return values
