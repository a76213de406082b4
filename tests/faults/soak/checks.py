"""The promises, each judged from the record alone. A check gives its violations as text."""

from collections import Counter, defaultdict
from math import inf

from tests.faults.soak.record import BUCKET_RATE

FEED_LIMIT = 2.0
_PROMPT = 0.5


def one_row_each(record, rows, counted):
    """`rows` are (request id, status) pairs, and `counted` is the sum of the usage figures."""
    stored = Counter(rows)
    for exchange in record.exchanges:
        if (found := stored[exchange.request_id, exchange.status]) != 1:
            yield f"{found} rows for the {exchange.status} {exchange.request_id.decode()}"
    answered = sum(e.status == 200 for e in record.exchanges)
    if not answered <= counted == sum(status == 200 for _, status in rows):
        yield f"usage counts {counted} successes, which is not what the rows say"


def no_unknown_token_passed(record):
    for exchange in record.exchanges:
        if exchange.credential.forged and exchange.status not in (401, 429, 503):
            yield f"a forged token got {exchange.status}: {exchange.request_id.decode()}"


def no_revoked_token_passed_late(record):
    for credential, sent, received, status, request_id in record.exchanges:
        returned = credential.revoke_returned
        if sent <= returned or status in (401, 503):
            continue
        immediate = credential.reached_redis and not record.overlaps(
            "redis", credential.revoke_began, received
        )
        if immediate or sent > _feed_deadline(record, returned):
            late = sent - returned
            yield f"{credential.id} got {status} {late:.3f} s after revoking: {request_id.decode()}"


def _feed_deadline(record, committed):
    """The feed takes at most its limit, counted while the database is there to be read."""
    deadline = committed + FEED_LIMIT
    for began, ended in sorted(record.outages["database"]):
        if began <= deadline and ended >= committed:
            deadline = max(deadline, ended + FEED_LIMIT)
    return deadline


def no_good_token_refused(record):
    for credential, _, received, status, request_id in record.exchanges:
        allowed = (200, 503, 429) if credential.bucket else (200, 503)
        if not credential.forged and received < credential.revoke_began and status not in allowed:
            yield f"the good token {credential.id} got {status}: {request_id.decode()}"


def no_bucket_admitted_too_much(record):
    """In every stretch of time with a healthy Redis: no more than the burst plus the refill."""
    outages = record.outages["redis"]
    spells = defaultdict(list)
    for credential, sent, received, status, _ in record.exchanges:
        # Leaving out slow answers, as from a frozen node, keeps the stretches tight.
        counts = credential.bucket and status == 200 and received - sent < _PROMPT
        if counts and not record.overlaps("redis", sent, received):
            spell = sum(began < sent for began, _ in outages)
            spells[credential.bucket, spell].append((sent, received))
    for (bucket, _), passes in spells.items():
        lowest, latest, worst = inf, -inf, 0.0
        for before, (sent, received) in enumerate(sorted(passes)):
            lowest, latest = min(lowest, before - BUCKET_RATE * sent), max(latest, received)
            worst = max(worst, before + 1 - BUCKET_RATE * latest - lowest)
        if worst > BUCKET_RATE + 0.01:
            yield f"the bucket of {bucket} admitted {worst - BUCKET_RATE:.1f} too many"


def every_case_occurred(record):
    """Without these, the other checks would hold of a gateway that did nothing."""
    seen = Counter(
        (_kind(credential, sent), status) for credential, sent, _, status, _ in record.exchanges
    )
    wanted = [("good", 200), ("forged", 401), ("revoked", 401), ("limited", 200), ("limited", 429)]
    for kind, status in wanted:
        if not seen[kind, status]:
            yield f"no {kind} token got a {status}"


def _kind(credential, sent):
    if credential.forged:
        return "forged"
    if credential.bucket:
        return "limited"
    return "revoked" if sent > credential.revoke_returned else "good"


def judge(record, rows, counted):
    """The violations, by the name of their check."""
    others = [
        no_unknown_token_passed,
        no_revoked_token_passed_late,
        no_good_token_refused,
        no_bucket_admitted_too_much,
        every_case_occurred,
    ]
    found = {one_row_each.__name__: list(one_row_each(record, rows, counted))}
    found |= {check.__name__: list(check(record)) for check in others}
    return {name: violations for name, violations in found.items() if violations}
