"""Which tests run without --all."""

import collections


def without_slow(items):
    """Leave out what is marked slow, but for one in ``every`` of the variants whose names hold ``among``."""
    places, kept = collections.Counter(), []
    for item in items:
        mark = item.get_closest_marker("slow")
        if mark is None or mark.kwargs.get("among", "") not in item.name:
            kept.append(item)
            continue
        if (every := mark.kwargs.get("every")) and places[item.function] % every == 0:
            kept.append(item)
        places[item.function] += 1
    return kept


def _rows_of(item):
    """Return the row that a variant has from each ``parametrize`` of its test, and from each fixture with params."""
    values = item.callspec.params if hasattr(item, "callspec") else {}
    tables = [mark.args[0] for mark in item.iter_markers("parametrize")]
    tables = [tuple(names.replace(",", " ").split() if isinstance(names, str) else names) for names in tables]
    tables += [(name,) for name in values if not any(name in names for names in tables)]
    # Variants share a row's objects, and arrays among them could not be compared.
    return {(names, *(id(values[name]) for name in names)) for names in tables}


def with_each_row(items):
    """Of a test that crosses several tables, keep only as many variants as it takes to run every row of each.

    A test that is marked slow has said itself which of its variants to keep.
    """
    tests, kept = collections.defaultdict(dict), set()
    for item in items:
        if item.get_closest_marker("slow"):
            kept.add(item)
        else:
            tests[item.nodeid.partition("[")[0]][item] = _rows_of(item)
    for variants in tests.values():
        uses = collections.Counter()
        while variants:
            # The most new rows, and then the least used ones, so that a short table's rows take turns.
            best = min(variants, key=lambda item: sorted(uses[row] for row in variants[item]))
            kept.add(best)
            uses.update(variants.pop(best))
            variants = {item: rows for item, rows in variants.items() if not all(uses[row] for row in rows)}
    return [item for item in items if item in kept]
