"""Reading sort keys: as text, in SQL's spelling or with colons, and as PyArrow's tuples.

A column's exact name always wins. Any other reading is taken only if it is the only one.
"""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

#: A column, or a field of a struct: the positions that lead to it, and their names.
Column = tuple[Sequence[int], Sequence[str]]

QUOTING = """Put a name with a comma or a colon in double quotes, as in '"a,b" desc'"""

_ORDERS = {"asc": False, "ascending": False, "desc": True, "descending": True}
_NULLS = {"nulls-last": False, "nulls-first": True}
_PLACEMENTS = {"at-end": False, "at-start": True, **_NULLS}
_LISTED_COLUMNS = 50

_QUOTED = r'(?:"(?:[^"]|"")*"|`(?:[^`]|``)*`)'
_COLON_WORDS = r"((?::[^,:]*)*)\s*(?:,|$)"
_EXACT_KEY = re.compile(rf'\s*(?:"((?:[^"]|"")*)"|([^,:]*)){_COLON_WORDS}')
_ANY_KEY = re.compile(rf"\s*({_QUOTED}?(?:\.{_QUOTED}|[^,:])*){_COLON_WORDS}")
#: What may follow a name in SQL, from the last word back.
_SQL_ENDINGS = [
    re.compile(rf"\s({words})$", re.IGNORECASE)
    for words in (r"nulls(?:\s+|[-_])(?:first|last)", "|".join(_ORDERS))
]


class Key(NamedTuple):
    column: int
    #: The way down to a struct's field. It is empty for a whole column.
    fields: tuple[int, ...]
    descending: bool
    nulls_first: bool


class UnknownColumnError(KeyError, ValueError):
    """pandas raises the first for this, and PyArrow the second."""

    def __str__(self) -> str:
        return str(self.args[0])


def parse(text: str, columns: Sequence[Column]) -> list[Key]:
    """The keys of a text such as ``day desc, city`` or ``day:desc,city``."""
    if whole := _named(text, columns):
        return [_key(whole, [])]
    keys: list[Key] = []
    at = 0
    while at < len(text) or not keys:
        key, at = _exact_key(text, at, columns) or _any_key(text, at, columns)
        keys.append(key)
    return keys


def from_python(keys: object, columns: Sequence[Column]) -> list[Key]:
    """The keys of the argument of ``sort``."""
    if keys is None and sum(len(positions) == 1 for positions, _ in columns) == 1:
        return [Key(0, (), False, False)]
    if isinstance(keys, Mapping):
        keys = [(k, *v) if isinstance(v, tuple | list) else (k, v) for k, v in keys.items()]
    elif isinstance(keys, str) or _is_one_key(keys, columns):
        keys = [keys]
    if not isinstance(keys, Iterable) or isinstance(keys, bytes):
        raise TypeError(f"keys must be a column's name or a list of keys, not {keys!r}")
    found: list[Key] = []
    for key in keys:
        found += parse(key, columns) if isinstance(key, str) else [_tuple_key(key, columns)]
    if not found:
        raise ValueError("there must be at least one key")
    return found


def _is_one_key(keys: object, columns: Sequence[Column]) -> bool:
    """Whether this is ``(name, order)``, and not the names of two columns."""
    if not isinstance(keys, tuple | list) or len(keys) < 2:
        return False
    name, order = keys[:2]
    if not isinstance(name, str) or not isinstance(order, str) or _word(order) not in _ORDERS:
        return False
    if _named(order, columns):
        return False
    if alike := _fitting(order, columns, is_exact=False):
        raise ValueError(
            f"{order!r} may be an order or the column {_shown(alike[0])}. "
            f"Write that name exactly, or [{tuple(keys)!r}] for the order"
        )
    return True


def _tuple_key(key: object, columns: Sequence[Column]) -> Key:
    if not isinstance(key, tuple | list) or not all(isinstance(part, str) for part in key):
        raise TypeError(f"a key must be a name or a tuple (name, order), not {key!r}")
    if not 1 <= len(key) <= 3:
        raise ValueError(f"a key is a name, an order and a null placement, not {key!r}")
    name, order, placement = list(key) + ["ascending", "at_end"][len(key) - 1 :]
    if _word(order) not in _ORDERS:
        raise ValueError(f"the order must be 'ascending' or 'descending', not {order!r}")
    if _word(placement) not in _PLACEMENTS:
        raise ValueError(f"the null placement must be 'at_end' or 'at_start', not {placement!r}")
    column, _ = _only_reading([(name, [])], columns)
    return _key(column, [_word(order), _word(placement)])


def _exact_key(text: str, at: int, columns: Sequence[Column]) -> tuple[Key, int] | None:
    """The key that starts `at`, and its end, if it is a column's own name and words after colons."""
    match = _EXACT_KEY.match(text, at)
    if not match:
        return None
    quoted, bare, words = match.groups()
    if quoted is None:
        column = _named(bare, columns) or _named(bare.strip(), columns)
    else:
        column = _named(quoted.replace('""', '"'), columns)
    return column and (_key(column, _colon_words(words, text)), match.end())


def _any_key(text: str, at: int, columns: Sequence[Column]) -> tuple[Key, int]:
    match = _ANY_KEY.match(text, at)
    if not match or not match[1].strip():
        raise UnknownColumnError(f"a column's name is missing in {text!r}. {_listed(columns)}")
    readings = [(match[1].strip(), _colon_words(match[2], text))]
    for ending in _SQL_ENDINGS:
        name, words = readings[-1]
        if last := ending.search(name):
            readings.append((name[: last.start()].rstrip(), [_word(last[1]), *words]))
    column, words = _only_reading(readings, columns)
    if _key(column, words) != _key(column, words[::-1]):
        raise ValueError(f"{match[0].strip(' ,')!r} asks for two orders at once")
    return _key(column, words), match.end()


def _word(text: str) -> str:
    return re.sub(r"\s+|_", "-", text.strip().lower())


def _colon_words(words: str, text: str) -> list[str]:
    found = []
    for part in map(_word, words.split(":")[1:]):
        first, _, rest = part.partition("-")
        for word in [first, rest] if first in _ORDERS and rest else [part]:
            if word not in _ORDERS and word not in _NULLS:
                known = "asc, desc, nulls-first or nulls-last"
                raise ValueError(f"{word!r} in {text!r} is not {known}. {QUOTING}")
            found.append(word)
    return found


def _key(column: Column, words: list[str]) -> Key:
    descending = nulls_first = False
    for word in words:
        descending, nulls_first = _ORDERS.get(word, descending), _PLACEMENTS.get(word, nulls_first)
    first, *fields = column[0]
    return Key(first, tuple(fields), descending, nulls_first)


def _named(name: str, columns: Sequence[Column]) -> Column | None:
    """The top-level column of exactly this name."""
    found = [column for column in columns if list(column[1]) == [name]]
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {name!r}")
    return found[0] if found else None


def _only_reading(
    readings: list[tuple[str, list[str]]], columns: Sequence[Column]
) -> tuple[Column, list[str]]:
    """The column that one of `readings` names, and that reading's words."""
    for is_exact in (True, False):
        found = [
            (column, words)
            for name, words in readings
            for column in _fitting(name, columns, is_exact)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            options = " or ".join(_shown(column) for column, _ in found)
            raise ValueError(
                f"{readings[0][0]!r} is ambiguous: it may name {options}. "
                "Write the name exactly, in double quotes"
            )
    name = readings[-1][0]
    hint = _hint(name, columns)
    raise UnknownColumnError(f"there is no column {name!r}. {hint}{_listed(columns)}")


def _fitting(name: str, columns: Sequence[Column], is_exact: bool) -> list[Column]:
    if not is_exact:
        return [c for c in columns if _spells(_folded(name), [_folded(part) for part in c[1]])]
    if column := _named(name, columns):
        return [column]
    found = [column for column in columns if _spells(name, column[1])]
    # Quotes mean quoting, where some column's name has quotes of its own too.
    return [column for column in found if _shown(column) == name] or found


def _folded(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()


def _spells(text: str, names: Sequence[str]) -> bool:
    """Whether `text` is `names` with dots between, each in quotes or not."""
    name, *rest = names
    return any(
        text.startswith(f"{start}.") and _spells(text[len(start) + 1 :], rest)
        if rest
        else text == start
        for start in (name, _quoted(name, '"'), _quoted(name, "`"))
    )


def _quoted(name: str, quote: str) -> str:
    return f"{quote}{name.replace(quote, quote * 2)}{quote}"


def _shown(column: Column) -> str:
    return ".".join(_quoted(name, '"') for name in column[1])


def _hint(name: str, columns: Sequence[Column]) -> str:
    names = {_folded(".".join(parts)): ".".join(parts) for _, parts in columns}
    wanted = _folded(name)
    first, *others = re.split(r"[\s;]+", wanted)
    outer = wanted.rpartition(".")[0]
    if wanted.isdecimal():
        return "A key is a column's name, and not its position. "
    if wanted.startswith("-") and wanted[1:] in names:
        return f"For descending order, write '{name[1:]} desc'. "
    if any(wanted in re.split("[,:]", other) for other in names):
        return f"{QUOTING}. "
    if first in names and others:
        return "Keys have commas between them, and each is NAME [asc|desc] [nulls first|last]. "
    if outer in names and not any(other.startswith(f"{outer}.") for other in names):
        return f"Only a struct has fields, and {names[outer]!r} is none. "
    if "(" in wanted and not any("(" in other for other in names):
        return "A key is a column, and not an expression. "
    close = difflib.get_close_matches(wanted, names, n=1)
    return f"Did you mean {names[close[0]]!r}? " if close else ""


def _listed(columns: Sequence[Column]) -> str:
    names = [repr(parts[0]) for _, parts in columns if len(parts) == 1]
    more = len(names) - _LISTED_COLUMNS
    listed = ", ".join(names[:_LISTED_COLUMNS]) or "none"
    return f"The columns are: {listed}" + (f" and {more:,} more" if more > 0 else "")
